"""Kernel ridge fits to a block of learned features on its one scale: linear, Gaussian and exponential.

Each kernel's penalty is the best by leave-one-out on some of the rows. The folds share that one number, and
targets whose penalties are near share a factorisation. If the table has other columns too, the kernels fit
what the additive fit to those leaves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...features.kernels import SOFTENING, jittered_factor, nystrom, squared_distances
from ...part import rounded_for_storage
from ..member import Fitted, Member
from ..ridge import Moments, factor, leave_one_out, linear, shared_penalties
from ..rows import RowForms, in_chunks
from ..sample import Sample, Split
from ..targets import by_target
from ..transform import Transform, joint_transform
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

# Each penalty of a kernel, with the targets that take it.
Penalties = dict[float, list[int]]


class BlockMember(Member):
    """For each of several kernels, a weighted sum of that kernel at the same centres."""

    kernels: tuple[tuple[str, float], ...]  # names and lengths
    softening: float
    centres: Tensor  # (m, B): training rows
    coef: Tensor  # (kernels, 1 + m): an intercept and the dual coefficients
    terms_coef: Tensor  # (1 + D,): of the additive fit that the kernels correct

    def derived(self) -> dict[str, Tensor]:
        centres = self.centres.to(self.coef.dtype)
        return {
            "_centre_sizes": centres.square().sum(1, keepdim=True) + self.softening,
            "_intercepts": self.coef[..., :1] + self.terms_coef[..., :1],
            "_dual_coef": self.coef[..., 1:].contiguous(),
            "_terms_slopes": self.terms_coef[..., 1:],
        }

    def forward(self, rows: RowForms) -> Tensor:
        products = self.centres @ rows.block.T
        sizes = self._centre_sizes + rows.block.square().sum(1)
        squares = sizes.sub(products, alpha=2).clamp(min=self.softening)
        corrections = [
            dual_coef @ _kernel(name, length, products, squares)
            for (name, length), dual_coef in zip(self.kernels, self._dual_coef.unbind(), strict=True)
        ]
        z = self._intercepts + torch.stack(corrections)
        if rows.terms.shape[1]:
            z = z + self._terms_slopes @ rows.terms.T
        return self.transform.back(z)

    @property
    def training_rows(self) -> int:
        return len(self.centres)


def _kernel(name: str, length: float, products: Tensor, squares: Tensor) -> Tensor:
    """From the inner products of rows and centres, and their squared distances."""
    if name == "linear":
        return products / length**2
    if name == "Gaussian":
        return (squares / (-2 * length**2)).exp_()
    return (squares.sqrt() / -length).exp_()


def _kernel_between(rows: Tensor, centres: Tensor, name: str) -> Tensor:
    """`(n, m)`. It works out only what this kernel needs."""
    needed = rows @ centres.T if name == "linear" else squared_distances(rows, centres)
    return _kernel(name, LENGTHS[name], needed, needed)


class _Tuning(NamedTuple):
    transform: Transform
    errors: Tensor  # (kernels, penalties): by leave-one-out, on that scale


def block_members(samples: Sequence[Sample]) -> list[Fitted]:
    tunings = _tunings(samples)
    block = samples[0].rows.block
    is_exact = len(block) <= EXACT_ROWS
    centres = rounded_for_storage(block if is_exact else block[:CENTRES])
    fit = _fit_exactly if is_exact else _fit_on_centres
    grid = torch.logspace(*PENALTIES, dtype=torch.float32).tolist()

    coefs, held_out = [], []
    for place, name in enumerate(LENGTHS):
        errors = torch.stack([tuning.errors[place] for tuning in tunings], 1)
        penalties = {grid[chosen]: targets for chosen, targets in shared_penalties(errors).items()}
        coef, predictions = fit(samples, centres, name, penalties)
        coefs.append(by_target(coef.unbind()))
        held_out.append(by_target(predictions.unbind()))

    transform = joint_transform([tuning.transform for tuning in tunings])
    member = BlockMember(
        family="block",
        transform=transform,
        middles=tuple(transform.describe(f"{name} kernel") for name in LENGTHS),
        kernels=tuple(LENGTHS.items()),
        softening=SOFTENING,
        centres=centres,
        coef=torch.stack(coefs),
        terms_coef=by_target(_starts(samples, next(samples[0].splits())).unbind()),
    )
    return [Fitted(member, transform.back(torch.stack(held_out)))]


def best_block_transforms(samples: Sequence[Sample]) -> list[Transform]:
    """The scale of each target on which the Gaussian kernel has the least leave-one-out absolute error."""
    return [tuning.transform for tuning in _tunings(samples)]


def _start(sample: Sample, transform: Transform, split: Split) -> Tensor:
    """The coefficients of the additive fit to the columns outside the block, or zeros."""
    if len(sample.layout.kind) and not sample.views.overlap:
        return additive_fit(sample, transform, split).coef
    return sample.y.new_zeros(1 + len(sample.layout.kind))


def _starts(samples: Sequence[Sample], split: Split) -> Tensor:
    """`(targets, 1 + D)`: the same for each target, on its best scale."""
    scaled = zip(samples, best_block_transforms(samples), strict=True)
    return torch.stack([_start(sample, transform, split) for sample, transform in scaled])


def _scaled_targets(samples: Sequence[Sample]) -> Tensor:
    """`(targets, n)`"""
    scaled = zip(samples, best_block_transforms(samples), strict=True)
    return torch.stack([transform(sample.y) for sample, transform in scaled])


def _tunings(samples: Sequence[Sample]) -> list[_Tuning]:
    """One decomposition of each kernel serves all targets, on all their scales."""
    if any("block tuning" not in sample.shared for sample in samples):
        scales = [(sample, transform) for sample in samples for transform in sample.transforms]
        errors = dict(zip(scales, _leave_one_out_errors(scales), strict=True))
        gaussian = list(LENGTHS).index("Gaussian")
        for sample in samples:
            tried = [_Tuning(transform, errors[sample, transform]) for transform in sample.transforms]
            sample.shared["block tuning"] = min(tried, key=lambda each: float(each.errors[gaussian].min()))
    return [sample.shared["block tuning"] for sample in samples]


def _leave_one_out_errors(scales: Sequence[tuple[Sample, Transform]]) -> Tensor:
    """`(scales, kernels, penalties)`, in the targets' own units."""
    first = scales[0][0]
    rows = first.rows.at(slice(TUNING_ROWS))
    weight = first.weight[:TUNING_ROWS]
    y = torch.stack([sample.y[:TUNING_ROWS] for sample, _ in scales])
    transform = joint_transform([each for _, each in scales])
    z = transform(y)
    starts = torch.stack([_start(*each, next(first.splits())) for each in scales])
    left = z - linear(rows.terms, starts)
    centred = (left - left.mean(1, keepdim=True)).float()
    grid = torch.logspace(*PENALTIES, dtype=torch.float32)

    errors = []
    for name in LENGTHS:
        kernel = _kernel_between(rows.block, rows.block, name) + 1  # the constant stands for the intercept
        residuals = leave_one_out(kernel, centred, (1 / weight).float(), grid)
        errors.append((y - transform.back(z - residuals)).abs() @ weight)
    return torch.stack(errors).movedim(-1, 0)


def _fit_exactly(
    samples: Sequence[Sample], centres: Tensor, name: str, penalties: Penalties
) -> tuple[Tensor, Tensor]:
    """The coefficients `(targets, 1 + n)` and the held-out predictions, from the kernel of all rows."""
    kernel = _kernel_between(centres, centres, name)
    scaled_targets = _scaled_targets(samples)

    def fit(split: Split) -> tuple[Tensor, Tensor]:
        start = linear(samples[0].rows.terms, _starts(samples, split))
        z = (scaled_targets - start)[:, split.train]
        mean = z @ split.weight / split.weight.sum()
        centred = (z - mean[:, None]).float()
        dual = torch.empty_like(z)
        for penalty, targets in penalties.items():
            covariance = kernel.index_select(0, split.train).index_select(1, split.train).add_(1)
            covariance.diagonal().add_(penalty / split.weight.float())
            lower = factor(covariance, torch.finfo(kernel.dtype).eps)
            dual[targets] = torch.cholesky_solve(centred[targets].T, lower).T.double()
        coef = z.new_zeros(len(z), 1 + len(kernel)).index_copy_(1, 1 + split.train, dual)
        coef[:, 0] = (mean + dual.sum(1)).float()  # like the others, it can then be stored in float32
        return coef, start[:, split.test] + linear(kernel[split.test], coef)

    return samples[0].cross_fit(fit)


def _fit_on_centres(
    samples: Sequence[Sample], centres: Tensor, name: str, penalties: Penalties
) -> tuple[Tensor, Tensor]:
    """The same from Nyström's features."""
    first = samples[0]
    z = _scaled_targets(samples) - linear(first.rows.terms, _starts(samples, next(first.splits())))
    upper = jittered_factor(_kernel_between(centres.double(), centres.double(), name)).float()

    def at_centres(rows: Tensor) -> Tensor:
        return _kernel_between(first.rows.block[rows], centres, name)

    def fit(split: Split, moments: Moments) -> tuple[Tensor, Tensor]:
        coef = z.new_empty(len(z), 1 + len(centres))
        for penalty, targets in penalties.items():
            coef[targets] = moments.coefs_of_all(len(centres), penalty)[targets]
        coef[:, 1:] = torch.linalg.solve_triangular(upper.double(), coef[:, 1:].T, upper=True).T
        start = linear(first.rows.terms[split.test], _starts(samples, split))
        return coef, start + in_chunks(lambda rows: linear(at_centres(rows), coef), split.test)

    moments = first.moments(lambda rows: nystrom(at_centres(rows), upper), z, first.weight)
    return first.cross_fit(fit, moments)
