"""A fitted model of dated rows in plain words and a few tables."""

import numpy as np

from ..._core.names import listing
from ..summary import EnsembleSummary, by_level, title
from .model import DatedModel

_NO_GAIN = 0.01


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
        [_on_rows(model), _on_validation(model), _on_gain(model)],
        by_level(model, losses, ["ensemble", "seasonal naive"], "model"),
        by_level(model, model.weights @ held, traits, "trait"),
        by_level(model, model.weights, model.candidate_labels, "candidate"),
    )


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
