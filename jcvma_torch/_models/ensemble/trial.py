"""Time goes where it pays: on many rows, a costly family must first earn its weight on a sample."""

from dataclasses import replace

import torch

from ..._core.folds import Folds
from ..._core.loss import mean_loss
from ..averaging import Bounds, best_weights
from .families import Family
from .model import describe
from .sample import Sample
from .weighing import Candidates

# On fewer rows than the first number, a trial would take about as long as it could save. Its members train
# on the second number of rows, and are tested on the third.
MANY_ROWS, TRAINING_ROWS, TESTED_ROWS = 10_000, 2_500, 2_500
# A family is left out if the average's loss rises by less than this share without it. That is about what
# weights gain by chance on so many rows.
LEAST_GAIN = 0.003
# The trial asks for these levels alone, however many the fit has.
_LEVELS = 3


def after_trial(sample: Sample, families: dict[str, Family], bounds: Bounds) -> dict[str, Family]:
    """The families that go on to see all rows."""
    on_trial = [name for name, family in families.items() if family.on_trial]
    if len(sample.y) < MANY_ROWS or not on_trial:
        return families
    small = _first_rows(sample)
    fitted = [each for name in families for each in families[name].fit(small)]
    candidates = Candidates.of(small, fitted, bounds)
    family_of = [family for family, _ in describe([each.member for each in fitted], candidates.levels)]
    y, weight, options = candidates.rows.y, candidates.rows.weight, small.options

    def loss(names: set[str]) -> torch.Tensor:
        forecasts = candidates.forecasts[..., [family in names for family in family_of]]
        weights = best_weights(forecasts, y, weight, options, per_level=True)[0]
        return mean_loss(forecasts @ weights[..., None], y, weight, options.tau, options.p)

    kept = set(family_of)
    least = loss(kept)
    for name in on_trial:
        if kept - {name} and ((without := loss(kept - {name})) / least).nan_to_num(1).mean() < 1 + LEAST_GAIN:
            kept, least = kept - {name}, without
    return {name: family for name, family in families.items() if name in kept or not family.on_trial}


def _first_rows(sample: Sample) -> Sample:
    """With one split, which respects the first fold: whatever that keeps apart stays apart."""
    split = sample.rotation()[0]
    train, test = split.train[:TRAINING_ROWS], split.test[:TESTED_ROWS]
    rows, distinct = torch.cat([train, test]), sample.distinct
    is_trained_on = torch.arange(len(rows)) < len(train)
    folds = Folds(1, torch.zeros_like(test), (~is_trained_on).nonzero()[:, 0], is_trained_on[None].double())
    distinct = distinct._replace(
        table=distinct.table[rows], y=sample.y[rows], weight=sample.weight[rows], folds=folds
    )
    ordered = sorted(sample.levels)
    levels = ordered if len(ordered) <= _LEVELS else [ordered[len(ordered) * step // 4] for step in (1, 2, 3)]
    options = replace(sample.options, tau=tuple(levels), bagging=0)
    return replace(
        sample, distinct=distinct, rows=sample.rows.at(rows), options=options, is_trial=True, shared={}
    )
