"""A fitted model of dated rows in plain words and a few tables."""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ..._core.names import count, listing
from ..._models.series.plan import half_life
from ..summary import EnsembleSummary, by_level, title
from .clock import step_of
from .model import DatedModel

_NO_GAIN = 0.01
_WORSE_LOSS = 1.5  # times that of validation: one horizon is seldom so much worse by chance
# A level is flagged if the odds of a row below it are off by this factor, and by this many standard errors.
_WRONG_ODDS, _BEYOND_CHANCE = 1.7, 2.5


@dataclass(frozen=True, eq=False, repr=False)
class DatedSummary(EnsembleSummary):
    """Its `family_weights` are the totals on the candidates that share a trait. Released pickles name it."""

    LOSS_HEADING = "Loss in forward validation"
    WEIGHTS_HEADING = "Weight on the candidates with"

    since_fit: tuple[str, ...] = ()  # those of the findings that are about the latest update


def summarise(model: DatedModel) -> DatedSummary:
    traits = list(dict.fromkeys(trait for kind in zip_longest(*model.traits) for trait in kind if trait))
    held = np.array([[trait in member for trait in traits] for member in model.traits])
    named = [
        place for place, own in enumerate(model.traits) if len(own) == 1
    ]  # they forecast the whole table
    losses = np.column_stack([model.cv_loss, model.naive_loss, model.candidate_cv_loss[:, named]])
    compared = ["ensemble", "seasonal naive", *(model.candidate_labels[place] for place in named)]
    return DatedSummary(
        title(model, "JCVMA forecast"),
        [_on_rows(model), _on_validation(model), _on_gain(model), *miscalibration(model), *on_update(model)],
        by_level(model, losses, compared, "model"),
        by_level(model, model.weights @ held, traits, "trait"),
        by_level(model, model.weights, model.candidate_labels, "candidate"),
        since_fit=tuple(on_update(model)),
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


def on_update(model: DatedModel) -> list[str]:
    """How the forecasts fared on the rows of the latest update, and whether a new fit is due."""
    update = model.update
    if update is None:
        return []
    fared = "No row of the latest update lay within the horizon of a known series, so none was scored."
    if update.rows:
        validated = float(model.cv_loss.mean())
        outer = np.argsort(model.levels)[[0, -1]]
        held = update.shares[outer[1]][1] - (update.shares[outer[0]][0] if len(model.levels) > 1 else 0)
        where = "between the outer levels" if len(model.levels) > 1 else "at or below the forecast"
        meant = np.ptp(model.levels) or model.levels[0]
        fared = (
            f"On the {count(update.rows, 'row')} of the latest update, the forecasts had a loss of "
            f"{np.mean(update.loss):.4g}, against {validated:.4g} in validation."
        )
        if model.settings["p"] == 1:
            fared += f" Of those rows, {held:.0%} lay {where}, where {meant:.0%} should."
    if reason := why_fit_again(model):
        return [fared, f"A new fit is due: {reason}."]
    due = model.calendar.label(update.fitted_end + _steps_until_stale(model))
    return [fared, f"The weights are those of {model.calendar.label(update.fitted_end)}. Fit again by {due}."]


def why_fit_again(model: DatedModel) -> str | None:
    update = model.update
    if update is None:
        return None
    if (age := model.end - update.fitted_end) >= _steps_until_stale(model):
        return f"the weights and the bands are {count(age, 'step')} old"
    # One horizon's loss is noisy, and the more so the fewer rows it has.
    allowed = _WORSE_LOSS + _BEYOND_CHANCE / max(update.rows, 1) ** 0.5
    if update.rows and np.mean(update.loss) > allowed ** model.settings["p"] * model.cv_loss.mean():
        return "the latest forecasts had a much larger loss than those of validation"
    return None


def _steps_until_stale(model: DatedModel) -> int:
    """The time in which the errors that set the weights lose half of their row weight."""
    return half_life(step_of(model.calendar), model.horizon)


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
