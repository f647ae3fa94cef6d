"""A fitted model of dated rows in plain words and a few tables."""

import numpy as np

from ..._core.names import listing
from ..summary import EnsembleSummary, by_level, title
from .model import DatedModel

_NO_GAIN = 0.01
# A level is flagged if the odds of a row below it are off by this factor, and by this many standard errors.
_WRONG_ODDS, _BEYOND_CHANCE = 1.7, 2.5


class DatedSummary(EnsembleSummary):
    """Its `family_weights` are the totals on the candidates that share a trait. Released pickles name it."""

    LOSS_HEADING = "Loss in forward validation"
    WEIGHTS_HEADING = "Weight on the candidates with"


def summarise(model: DatedModel) -> DatedSummary:
    traits = list(dict.fromkeys(trait for kind in zip(*model.traits, strict=True) for trait in kind))
    held = np.array([[trait in member for trait in traits] for member in model.traits])
    losses = np.column_stack([model.cv_loss, model.naive_loss])
    return DatedSummary(
        title(model, "JCVMA forecast"),
        [_on_rows(model), _on_validation(model), _on_gain(model), *miscalibration(model)],
        by_level(model, losses, ["ensemble", "seasonal naive"], "model"),
        by_level(model, model.weights @ held, traits, "trait"),
        by_level(model, model.weights, model.candidate_labels, "candidate"),
    )


def miscalibration(model: DatedModel) -> list[str]:
    """A sentence on the levels that were far off in validation, if any were. A tie counts for either side."""
    levels = np.array(model.levels)
    shares = levels.clip(*model.shares.T)
    odds = shares * (1 - levels), levels * (1 - shares)
    independent = model.scored / max(1, model.horizon / 2)
    is_real = np.abs(shares - levels) * independent**0.5 > _BEYOND_CHANCE * np.sqrt(levels * (1 - levels))
    wrong = np.flatnonzero(is_real & (np.maximum(*odds) > _WRONG_ODDS * np.minimum(*odds)))
    what = "of those rows" if model.settings["p"] == 1 else "of its error"
    found = [f"the {levels[each]:g} forecast was too high for {shares[each]:.1%} {what}" for each in wrong]
    return [f"Take care, as not every level was calibrated: {listing(found, 3, str)}."] if found else []


def _on_rows(model: DatedModel) -> str:
    series = f"There are {len(model.keys):,} series" if len(model.keys) > 1 else "There is one series"
    last = model.calendar.label(int(model.last.max()))
    used = f" The predictors are {listing(model.encoding.names)}." if model.encoding.names else ""
    return f"{series}, with a row every {model.calendar.step} up to {last}.{used}"


def _on_validation(model: DatedModel) -> str:
    ahead = "1 step" if model.horizon == 1 else f"1 to {model.horizon:,} steps"
    known = ", given their predictors" if model.encoding.names else ""
    return f"Of the latest rows, {model.scored:,} were forecast {ahead} ahead from earlier ones{known}."


def _on_gain(model: DatedModel) -> str:
    season = model.naive_lag
    naive = "repeating the last " + ("value" if season == 1 else f"season ({season:,} steps)")
    if not model.naive_loss.all():
        return f"On those rows, {naive} had no loss at some level."
    gain = 1 - (model.cv_loss / model.naive_loss).mean()
    verdict = "about" if abs(gain) <= _NO_GAIN else f"{abs(gain):.0%} {'below' if gain > 0 else 'above'}"
    return f"On those rows the loss is {verdict} that of the best simple rule, {naive}."
