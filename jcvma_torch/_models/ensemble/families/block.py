"""Kernel ridge fits to a block of learned features on its one scale: linear, Gaussian and exponential.

Each kernel's penalty is the best by leave-one-out on some of the rows. The folds share that one number.
If the table has other columns too, the kernels fit what the additive fit to those leaves.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...features.kernels import SOFTENING, jittered_factor, nystrom, squared_distances
from ..member import Fitted, Member
from ..ridge import Moments, factor, leave_one_out, linear
from ..rows import Rows, in_chunks
from ..sample import Sample, Split
from ..transform import Transform
from .additive import additive_fit

# Each kernel's length. Two rows of a block lie about 1.4 apart, and on text and image embeddings the loss
# was flat for lengths from 1 to 2.
LENGTHS = {"linear": 1.0, "Gaussian": 1.4, "exponential": 2.0}
# From what float32 can resolve to a fit that is nearly constant, in steps too small to matter.
PENALTIES = (-4, 3, 22)  # powers of ten: the first, the last, and how many
# The penalty is the ratio of noise to signal, which does not change with the number of rows.
TUNING_ROWS = 640
# Up to this many rows, each is a centre. On more, the time would grow as their cube, and these many are.
EXACT_ROWS, CENTRES = 2_500, 1_024


class BlockMember(Member):
    """For each of several kernels, a weighted sum of that kernel at the same centres."""

    kernels: tuple[tuple[str, float], ...]  # names and lengths
    softening: float
    centres: Tensor  # (m, B): training rows
    coef: Tensor  # (kernels, 1 + m): an intercept and the dual coefficients
    terms_coef: Tensor  # (1 + D,): of the additive fit that the kernels correct

    def forward(self, rows: Rows) -> Tensor:
        kernels = _kernels(rows.block, self.centres.to(rows.block.dtype), self.kernels, self.softening)
        corrections = torch.stack([linear(*each) for each in zip(kernels, self.coef, strict=True)])
        return self.transform.back(linear(rows.terms, self.terms_coef) + corrections)

    @property
    def training_rows(self) -> int:
        return len(self.centres)


class _Tuning(NamedTuple):
    transform: Transform
    penalties: list[float]  # for each kernel


def block_members(sample: Sample) -> list[Fitted]:
    transform, penalties = _tuning(sample)
    is_exact = len(sample.y) <= EXACT_ROWS
    centres = sample.rows.block if is_exact else sample.rows.block[:CENTRES]
    if is_exact:
        fits = [
            _fit_exactly(sample, transform, *each)
            for each in zip(_kernels(centres, centres), penalties, strict=True)
        ]
    else:
        fits = [
            _fit_on_centres(sample, transform, *each) for each in zip(LENGTHS.items(), penalties, strict=True)
        ]
    coefs, held_out = zip(*fits, strict=True)
    member = BlockMember(
        family="block",
        transform=transform,
        middles=tuple(transform.describe(f"{name} kernel") for name in LENGTHS),
        kernels=tuple(LENGTHS.items()),
        softening=SOFTENING,
        centres=centres,
        coef=torch.stack(coefs),
        terms_coef=_start(sample, transform, next(sample.splits())),
    )
    return [Fitted(member, transform.back(torch.stack(held_out)))]


def best_block_transform(sample: Sample) -> Transform:
    """The scale of the target on which the Gaussian kernel has the least leave-one-out absolute error."""
    return _tuning(sample).transform


def _kernels(
    rows: Tensor,
    centres: Tensor,
    kernels: tuple[tuple[str, float], ...] = tuple(LENGTHS.items()),
    softening: float = SOFTENING,
) -> list[Tensor]:
    """Each kernel `(n, m)`. All are functions of the distances, which are the costly part."""
    squares, found = squared_distances(rows, centres, softening), []
    for name, length in kernels:
        if name == "linear":
            sizes = rows.square().sum(1, keepdim=True) + (centres.square().sum(1) + softening)
            found.append((sizes - squares) / (2 * length**2))
        elif name == "Gaussian":
            found.append((squares / (-2 * length**2)).exp_())
        else:
            found.append((squares.sqrt() / -length).exp_())
    return found


def _start(sample: Sample, transform: Transform, split: Split) -> Tensor:
    """The coefficients of the additive fit to the columns outside the block, or zeros."""
    if len(sample.layout.kind) and not sample.views.overlap:
        return additive_fit(sample, transform, split).coef
    return sample.y.new_zeros(1 + len(sample.layout.kind))


def _tuning(sample: Sample) -> _Tuning:
    if "block tuning" not in sample.shared:
        block, y, weight = (each[:TUNING_ROWS] for each in (sample.rows.block, sample.y, sample.weight))
        z = torch.stack([transform(y) for transform in sample.transforms])
        starts = torch.stack([_start(sample, each, next(sample.splits())) for each in sample.transforms])
        left = z - linear(sample.rows.terms[:TUNING_ROWS], starts)
        centred = (left - left.mean(1, keepdim=True)).float()
        grid = torch.logspace(*PENALTIES, dtype=torch.float32)
        errors = []  # for each kernel, (penalties, transforms)
        for kernel in _kernels(block, block):
            # The constant stands for the intercept.
            residuals = leave_one_out(kernel + 1, centred, (1 / weight).float(), grid).unbind(1)
            scales = zip(sample.transforms, z, residuals, strict=True)
            errors.append(
                torch.stack([(y - each.back(own - miss)).abs() @ weight for each, own, miss in scales], 1)
            )
        best = int(errors[list(LENGTHS).index("Gaussian")].amin(0).argmin())
        penalties = [float(grid[each[:, best].argmin()]) for each in errors]
        sample.shared["block tuning"] = _Tuning(sample.transforms[best], penalties)
    return sample.shared["block tuning"]


def _fit_exactly(
    sample: Sample, transform: Transform, kernel: Tensor, penalty: float
) -> tuple[Tensor, Tensor]:
    """The coefficients `(1 + n,)` and the held-out predictions, from the kernel of all rows."""

    def fit(split: Split) -> tuple[Tensor, Tensor]:
        start = linear(sample.rows.terms, _start(sample, transform, split))
        z = transform(sample.y) - start
        mean = z[split.train] @ split.weight / split.weight.sum()
        covariance = kernel.index_select(0, split.train).index_select(1, split.train).add_(1)
        covariance.diagonal().add_(penalty / split.weight.float())
        lower = factor(covariance, torch.finfo(kernel.dtype).eps)
        dual = torch.cholesky_solve((z[split.train, None] - mean).float(), lower)[:, 0].double()
        coef = z.new_zeros(1 + len(z)).index_copy_(0, 1 + split.train, dual)
        coef[0] = mean + dual.sum()
        return coef, start[split.test] + linear(kernel[split.test], coef)

    return sample.cross_fit(fit)


def _fit_on_centres(
    sample: Sample, transform: Transform, kernel: tuple[str, float], penalty: float
) -> tuple[Tensor, Tensor]:
    """The same from Nyström's features."""
    z = transform(sample.y) - linear(sample.rows.terms, _start(sample, transform, next(sample.splits())))
    block, centres = sample.rows.block, sample.rows.block[:CENTRES]
    upper = jittered_factor(_kernels(centres.double(), centres.double(), (kernel,))[0]).float()

    def at_centres(rows: Tensor) -> Tensor:
        return _kernels(block[rows], centres, (kernel,))[0]

    def fit(split: Split, moments: Moments) -> tuple[Tensor, Tensor]:
        coef = moments.coef(z.new_full((len(centres),), 1 / penalty))
        coef[1:] = torch.linalg.solve_triangular(upper.double(), coef[1:, None], upper=True)[:, 0]
        start = linear(sample.rows.terms[split.test], _start(sample, transform, split))
        return coef, start + in_chunks(lambda rows: linear(at_centres(rows), coef), split.test)

    return sample.cross_fit(
        fit, sample.moments(lambda rows: nystrom(at_centres(rows), upper), z, sample.weight)
    )
