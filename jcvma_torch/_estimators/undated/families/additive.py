"""Ridge fits of lines and categories, and additive fits that also give each number a smooth curve.

The two come from one pass over the rows. The additive fit shrinks each column by its own relevance, and
gives less weight to rows that the first fits miss by far.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..basis import Kind
from ..evidence import Moments, apply
from ..member import Member
from ..sample import Sample, Split
from ..transform import Transform

# Steps toward the best penalties: of the ridge fit, of each kind of term, and of each column.
RIDGE_STEPS, KIND_STEPS, COLUMN_STEPS = 3, 2, 3
# Many numbers are often nearly collinear, as in a spectrum, and their penalty then has far to fall.
MANY_NUMBERS, FURTHER_STEPS = 60, 5
COLUMN_DOUBT = 0.5
# The curves and the codes start with these shares of the lines' variance.
START = {Kind.SMOOTH: 0.3, Kind.CODE: 0.01}
# A row's weight falls once its squared residual passes this many squared mean residuals.
TAILS = 6.0


class Additive(NamedTuple):
    """One additive fit, and what it learned that a kernel fit starts from."""

    coef: Tensor
    variance: Tensor  # (D,)
    relevance: Tensor  # for each part: the spread of its effect
    noise: float
    ridge_coef: Tensor


def robust_weight(terms: Tensor, z: Tensor, coef: Tensor, split: Split) -> Tensor:
    """The split's weights, lowered for large residuals, and with the same sum."""
    size = (z - apply(terms, coef))[split.train].abs()
    usual = (size @ split.weight / split.weight.sum()).clamp(min=1e-12)
    weight = split.weight * (1 + (size / usual).square() / TAILS).rsqrt()
    return weight * (split.weight.sum() / weight.sum())


def _fit(sample: Sample, z: Tensor, split: Split) -> Additive:
    (kind, part, _), terms, plain = sample.layout, sample.rows.terms, sample.basis.plain
    parts = int(part.max()) + 1 if len(part) else 0
    moments = Moments.of(terms.__getitem__, split.train, z[split.train], split.weight)
    lines, variance = moments.first(plain), z.new_full(kind.shape, 1 / max(parts, 1))
    steps = RIDGE_STEPS + FURTHER_STEPS * int((kind == Kind.LINEAR).sum() >= MANY_NUMBERS)
    variance[:plain] = lines.tuned(variance[:plain], kind[:plain], steps)
    ridge_coef = pad(lines.coef(variance[:plain]), (0, len(kind) - plain))

    for each, share in START.items():
        variance[kind == each] = share * variance[:plain].mean().clamp(max=1)
    variance = moments.tuned(variance, kind, KIND_STEPS)
    weight = robust_weight(terms, z, moments.coef(variance), split)
    moments = Moments.of(terms.__getitem__, split.train, z[split.train], weight)
    variance = moments.tuned(variance, 2 * part + (kind == Kind.SMOOTH), COLUMN_STEPS, COLUMN_DOUBT)
    coef = moments.coef(variance)

    noise, within = moments.noise(coef[1:]), moments.products[:-1, :-1] * (part[:, None] == part)
    squares = z.new_zeros(parts).index_add_(0, part, coef[1:] * (within @ coef[1:])).clamp(min=0)
    return Additive(
        coef, variance, ((squares + noise) / moments.observations).sqrt(), float(noise), ridge_coef
    )


def additive_fits(sample: Sample, transform: Transform) -> tuple[list[Additive], Tensor]:
    """Every split's fit, and the held-out predictions `(2, tested)` of the ridge and the additive fits."""
    if transform not in sample.shared:
        z, fits = transform.forward(sample.y), []

        def fit(_: int, split: Split) -> tuple[None, Tensor]:
            fits.append(found := _fit(sample, z, split))
            both = torch.stack([found.ridge_coef, found.coef])
            return None, transform.back(apply(sample.rows.terms[split.test], both))

        sample.shared[transform] = fits, sample.cross_fit(fit)[1]
    return sample.shared[transform]


def best_transform(sample: Sample) -> Transform:
    """The one on which the additive fit has the least held-out absolute error."""
    y, weight = sample.y[sample.tested], sample.weight[sample.tested]
    return min(
        sample.transforms, key=lambda each: float((y - additive_fits(sample, each)[1][1]).abs() @ weight)
    )


def ridge_members(sample: Sample) -> list[tuple[Member, Tensor]]:
    found = ((each, *additive_fits(sample, each)) for each in sample.transforms)
    return [(Member("ridge", each, fits[0].ridge_coef), held_out[0]) for each, fits, held_out in found]


def additive_members(sample: Sample) -> list[tuple[Member, Tensor]]:
    found = ((each, *additive_fits(sample, each)) for each in sample.transforms)
    return [(Member("additive", each, fits[0].coef), held_out[1]) for each, fits, held_out in found]
