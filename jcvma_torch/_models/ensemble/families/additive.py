"""Ridge fits of lines and categories, and additive fits that also give each number a smooth curve.

The two come from one pass over the rows. The additive fit shrinks each column by its own relevance, and
gives less weight to rows that the first fits miss by far.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..basis import Kind
from ..member import Fitted, LinearMember
from ..ridge import Moments, linear
from ..sample import Sample, Split
from ..transform import Transform, joint_transform

# Steps toward the best penalties: of the ridge fit, of each kind of term, and of each column. Stopping early
# is part of the shrinkage.
RIDGE_STEPS, KIND_STEPS, COLUMN_STEPS = 3, 2, 2
# Many numbers are often nearly collinear, as in a spectrum, and their penalty then has far to fall.
MANY_NUMBERS, FURTHER_STEPS = 60, 5
# One column says little about its own variance, so a prior worth this many coefficients holds it back.
COLUMN_PRIOR = 0.5
# The curves and the codes start with these shares of the lines' variance, since most effects are nearly
# straight, and most numbers are no codes.
STARTING_SHARES = {Kind.SMOOTH: 0.3, Kind.CODE: 0.01}
# A row's weight falls once its squared residual passes this many squared mean residuals, which for normal
# noise is at two standard deviations.
TAILS = 6.0


class Additive(NamedTuple):
    """One additive fit, and what it learned that a kernel fit starts from."""

    coef: Tensor
    variance: Tensor  # (D,)
    relevance: Tensor  # for each column: the spread of its effect
    noise: float
    ridge_coef: Tensor


class AdditiveFits(NamedTuple):
    by_split: list[Additive]
    ridge_held_out: Tensor  # (tested rows,)
    held_out: Tensor


def ridge_members(sample: Sample) -> list[Fitted]:
    found = []
    for transform in sample.transforms:
        fits = additive_fits(sample, transform)
        found.append(_member("ridge", transform, fits.by_split[0].ridge_coef, fits.ridge_held_out))
    return found


def additive_members(sample: Sample) -> list[Fitted]:
    found = []
    for transform in sample.transforms:
        fits = additive_fits(sample, transform)
        found.append(_member("additive", transform, fits.by_split[0].coef, fits.held_out))
    return found


def additive_fits(sample: Sample, transform: Transform) -> AdditiveFits:
    """They are made once for each scale of the target, however many families ask."""
    if transform not in sample.shared:
        z = transform(sample.y)
        fits = []

        def fit(split: Split, moments: Moments) -> tuple[None, Tensor]:
            fits.append(found := _fit(sample, z, split, moments))
            both = torch.stack([found.ridge_coef, found.coef])
            return None, transform.back(linear(sample.rows.terms[split.test], both))

        held_out = sample.cross_fit(fit, sample.moments(sample.rows.terms.__getitem__, z, sample.weight))[1]
        sample.shared[transform] = AdditiveFits(fits, *held_out)
    return sample.shared[transform]


def additive_fit(sample: Sample, transform: Transform, split: Split) -> Additive:
    if split.number is not None:
        return additive_fits(sample, transform).by_split[split.number]
    z = transform(sample.y)
    return _fit(
        sample, z, split, Moments.of(sample.rows.terms.__getitem__, split.train, z[split.train], split.weight)
    )


def best_additive_transform(sample: Sample) -> Transform:
    """The scale on which the additive fit has the least held-out absolute error."""
    y = sample.y[sample.tested]
    weight = sample.weight[sample.tested]
    return min(
        sample.transforms, key=lambda each: float((y - additive_fits(sample, each).held_out).abs() @ weight)
    )


class AdditiveStarts(NamedTuple):
    """What trees start from: each target on its best scale, and its additive fits there."""

    transform: Transform
    z: Tensor  # (targets, n)
    coefs: Tensor  # (splits, targets, 1 + D)


def additive_starts(samples: Sequence[Sample], splits: Sequence[Split]) -> AdditiveStarts:
    scaled = [(sample, best_additive_transform(sample)) for sample in samples]
    coefs = [torch.stack([additive_fit(*each, split).coef for each in scaled]) for split in splits]
    return AdditiveStarts(
        transform=joint_transform([transform for _, transform in scaled]),
        z=torch.stack([transform(sample.y) for sample, transform in scaled]),
        coefs=torch.stack(coefs),
    )


def robust_weight(terms: Tensor, z: Tensor, coef: Tensor, split: Split) -> Tensor:
    """The split's weights, lowered for large residuals, and with the same sum."""
    size = (z - linear(terms, coef))[split.train].abs()
    usual = (size @ split.weight / split.weight.sum()).clamp(min=1e-12)
    weight = split.weight * (1 + (size / usual).square() / TAILS).rsqrt()
    return weight * (split.weight.sum() / weight.sum())


def _member(family: str, transform: Transform, coef: Tensor, held_out: Tensor) -> Fitted:
    names = (transform.describe(family),)
    return Fitted(
        LinearMember(family=family, transform=transform, middles=names, coef=coef[None]), held_out[None]
    )


def _fit(sample: Sample, z: Tensor, split: Split, moments: Moments) -> Additive:
    kind = sample.layout.kind
    column = sample.layout.column
    plain = sample.layout.plain
    terms = sample.rows.terms
    columns = int(column.max()) + 1 if len(column) else 0
    variance = z.new_full(kind.shape, 1 / max(columns, 1))

    # The ridge fit: lines and categories, with one variance for each of the two kinds.
    lines = moments.first(plain)
    is_spectrum = (kind == Kind.LINEAR).sum() >= MANY_NUMBERS
    steps = RIDGE_STEPS + FURTHER_STEPS if is_spectrum else RIDGE_STEPS
    variance[:plain] = lines.tuned(variance[:plain], kind[:plain], steps)
    ridge_coef = pad(lines.coef(variance[:plain]), (0, len(kind) - plain))

    # All terms, with one variance for each kind.
    for each, share in STARTING_SHARES.items():
        variance[kind == each] = share * variance[:plain].mean().clamp(max=1)
    variance = moments.tuned(variance, kind, KIND_STEPS)

    # Outliers count less, and each column's line and curve get variances of their own.
    weight = robust_weight(terms, z, moments.coef(variance), split)
    moments = Moments.of(terms.__getitem__, split.train, z[split.train], weight)
    variance = moments.tuned(variance, sample.layout.line_or_curve, COLUMN_STEPS, COLUMN_PRIOR)
    coef = moments.coef(variance)

    noise = moments.noise(coef[1:])
    within_columns = moments.products[:-1, :-1] * (column[:, None] == column)
    squares = z.new_zeros(columns).index_add_(0, column, coef[1:] * (within_columns @ coef[1:])).clamp(min=0)
    relevance = ((squares + noise) / moments.observations).sqrt()
    return Additive(coef, variance, relevance, float(noise), ridge_coef)
