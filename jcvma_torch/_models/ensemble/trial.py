"""Time goes where it pays: on many rows, a costly family must first earn its weight on a sample."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from ..._core.folds import Folds
from ..averaging import Bounds
from .families import Family
from .pruning import Criterion
from .sample import Sample
from .weighing import Candidates

# On fewer rows than the first number, a trial would take about as long as it could save. Its members train
# on the second number of rows, and are tested on the third.
MANY_ROWS, TRAINING_ROWS, TESTED_ROWS = 10_000, 2_500, 2_500
# A family is left out if the average's loss rises by less than this share without it. That is about what
# weights gain by chance on so many rows.
LEAST_GAIN = 0.003


def after_trial(
    samples: Sequence[Sample], families: dict[str, Family], bounds: Sequence[Bounds]
) -> dict[str, Family]:
    """The families that go on to see all rows."""
    on_trial = [name for name, family in families.items() if family.on_trial]
    if len(samples[0].y) < MANY_ROWS or not on_trial:
        return families
    small = [_first_rows(sample) for sample in samples]
    fitted = [each for family in families.values() for each in family.fit(small)]
    criterion = Criterion.of(Candidates.of_each_target(small, fitted, bounds, TESTED_ROWS), small[0].options)
    for name in on_trial:
        rest = {place for place in criterion.members if fitted[place].member.family != name}
        if rest and (without := criterion.among(rest)).rise_over(criterion) < LEAST_GAIN:
            criterion = without
    kept = {fitted[place].member.family for place in criterion.members}
    return {name: family for name, family in families.items() if name in kept or not family.on_trial}


def _first_rows(sample: Sample) -> Sample:
    """With one split, which respects the first fold: whatever that keeps apart stays apart."""
    split = sample.rotation()[0]
    train = split.train[:TRAINING_ROWS]
    test = split.test[:TESTED_ROWS]
    rows = torch.cat([train, test])
    is_trained_on = torch.arange(len(rows)) < len(train)
    folds = Folds(1, torch.zeros_like(test), (~is_trained_on).nonzero()[:, 0], is_trained_on[None].double())
    distinct = sample.distinct._replace(
        table=sample.distinct.table[rows], y=sample.y[rows], weight=sample.weight[rows], folds=folds
    )
    options = replace(sample.options, tau=_quartile_levels(sample.levels), bagging=0)
    return replace(
        sample, distinct=distinct, rows=sample.rows.at(rows), options=options, is_trial=True, shared={}
    )


def _quartile_levels(levels: Sequence[float]) -> tuple[float, ...]:
    """The trial asks for three levels alone, however many the fit has."""
    ordered = sorted(levels)
    return tuple(ordered if len(ordered) <= 3 else (ordered[len(ordered) * step // 4] for step in (1, 2, 3)))
