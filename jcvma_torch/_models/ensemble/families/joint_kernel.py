"""The model of `kernel.py` for several targets, which share the kernel's scales and so its factorisation.

Each target keeps its own penalties on the additive terms. To allow that, the kernel is fitted once to every
term and every target. A ridge fit of what it leaves of a target on what it leaves of the terms then gives the
terms' coefficients (the theorem of Frisch and Waugh), and the kernel's follow from those.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...features.kernels import SOFTENING, centres_factor, matern, nystrom
from ..member import Fitted, LinearMember
from ..ridge import Moments, factor, leave_one_out, linear, shared_penalties
from ..rows import RowForms, in_chunks
from ..sample import Sample, Split
from ..transform import Transform, joint_transform
from . import kernel, kernel_scales
from .additive import COLUMN_PRIOR, Additive, additive_fit, best_additive_transform
from .kernel_scales import Hyperparameters, Observations

# A target's signal variance is the common one times one of these, chosen by leave-one-out on so many rows.
SIGNAL_FACTORS, TUNING_ROWS = (1 / 81, 1 / 27, 1 / 9, 1 / 3, 1.0, 3.0, 9.0, 27.0), 640
# MacKay's steps for the terms' penalties, once the kernel has taken its part.
TERMS_STEPS = 2

# From a signal variance: the kernel's coefficients for each term and each target,
# and the moments of what it leaves of them.
KernelFit = Callable[[float], tuple[Tensor, Moments]]


class JointKernelMember(LinearMember):
    """Each target's linear terms, and its weighted sum of the same kernels."""

    rough: bool
    softening: float
    scale: Tensor  # (Z,): how much each input counts in a distance
    centres: Tensor  # (m, Z): training rows' scaled inputs
    dual_coef: Tensor  # (targets, m)

    def forward(self, rows: RowForms) -> Tensor:
        similarity = matern(rows.inputs * self.scale, self.centres, self.rough, self.softening)
        return self.transform.back(linear(rows.terms, self.coef) + self.dual_coef @ similarity.T)

    @property
    def training_rows(self) -> int:
        return len(self.centres)


def joint_kernel_members(samples: Sequence[Sample], rough: bool) -> list[Fitted]:
    if not len(samples[0].layout.kind):
        return []
    problem = _JointProblem(samples, [best_additive_transform(sample) for sample in samples], rough)
    (coef, dual_coef), held_out = samples[0].cross_fit(problem.fit, problem.kernel_fits())
    transform = joint_transform(problem.transforms)
    family = "rough" if rough else "kernel"
    member = JointKernelMember(
        family=family,
        transform=transform,
        middles=(transform.describe(family),),
        coef=coef[None],
        rough=rough,
        softening=SOFTENING,
        scale=problem.scale,
        centres=problem.centres,
        dual_coef=dual_coef,
    )
    return [Fitted(member, transform.back(held_out[None]))]


@dataclass(frozen=True)
class _JointProblem:
    samples: Sequence[Sample]
    transforms: Sequence[Transform]
    rough: bool

    def fit(self, split: Split, kernel_fit: KernelFit) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """The coefficients of the terms and of the centres, and their predictions of the split's tests."""
        terms = self._first.rows.terms
        starts = self._starts(split)
        coef = self._z.new_zeros(len(starts), 1 + terms.shape[1])
        dual_coef = self._z.new_zeros(len(starts), len(self.centres))
        for signal_variance, targets in self._signal_variances.items():
            of_responses, left = kernel_fit(signal_variance)
            for target in targets:
                used, slopes = self._terms_fit(left, starts[target], target)
                of_kernel = of_responses[terms.shape[1] + target] - slopes @ of_responses[used]
                coef[target, 0] = of_kernel[0]
                coef[target, 1 + used] = slopes
                dual_coef[target] = of_kernel[1:].float()  # which halves the room that they take

        def predict(rows: Tensor) -> Tensor:
            return linear(terms[rows], coef) + dual_coef @ self._at_centres(rows).T.double()

        return (coef, dual_coef), in_chunks(predict, split.test)

    def _terms_fit(self, left: Moments, start: Additive, target: int) -> tuple[Tensor, Tensor]:
        """The terms that a target uses, and their coefficients."""
        layout = self._first.layout
        used = (start.variance * left.observations > kernel.NEGLIGIBLE).nonzero()[:, 0]
        moments = left.of_response(used, len(layout.kind) + target)
        variance = start.variance[used] * self._settings.terms_variance
        variance = moments.tuned(variance, layout.line_or_curve[used], TERMS_STEPS, COLUMN_PRIOR)
        return used, moments.coef(variance)[1:]

    def kernel_fits(self) -> Iterator[tuple[Split, KernelFit]]:
        if len(self.centres) == len(self._points):
            similarity = in_chunks(lambda rows: self._at_centres(rows).T, torch.arange(len(self._points)), 64)
            return ((split, self._exactly(similarity, split)) for split in self._first.splits())
        upper = centres_factor(self.centres, self.rough)
        features = self._nystrom_features(self.centres, upper)
        by_split = self._first.moments(features, self._z, self._first.weight)
        return ((split, self._on_centres(moments, upper)) for split, moments in by_split)

    def _exactly(self, similarity: Tensor, split: Split) -> KernelFit:
        responses = torch.cat([self._first.rows.terms[split.train], self._z.T[split.train]], 1)
        mean = split.weight @ responses / split.weight.sum()
        centred = (responses - mean).float()

        def fit(signal_variance: float) -> tuple[Tensor, Moments]:
            covariance = similarity.index_select(0, split.train).index_select(1, split.train)
            covariance.mul_(signal_variance).diagonal().add_((1 / split.weight).float())
            rounding = torch.finfo(covariance.dtype).eps
            lower = factor(covariance, rounding)
            whitened = torch.linalg.solve_triangular(lower, centred, upper=False)
            dual = torch.linalg.solve_triangular(lower.T, whitened, upper=True)
            coef = mean.new_zeros(len(mean), 1 + len(similarity))
            coef[:, 0] = mean
            coef[:, 1 + split.train] = signal_variance * dual.T.double()
            products = (whitened.T @ whitened).double()
            return coef, Moments(products, torch.zeros_like(mean), float(split.weight.sum()), rounding)

        return fit

    def _on_centres(self, moments: Moments, upper: Tensor) -> KernelFit:
        count = len(upper)

        def fit(signal_variance: float) -> tuple[Tensor, Moments]:
            coef = moments.coefs_of_all(count, 1 / signal_variance)
            left = moments.products[count:, count:] - coef[:, 1:] @ moments.products[:count, count:]
            coef[:, 1:] = torch.linalg.solve_triangular(upper.double(), coef[:, 1:].T, upper=True).T
            return coef, moments._replace(products=left, mean=moments.mean[count:])

        return fit

    def _nystrom_features(self, centres: Tensor, upper: Tensor) -> Callable[[Tensor], Tensor]:
        """What makes some rows' Nyström features, and then their terms."""

        def features(rows: Tensor) -> Tensor:
            of_kernel = nystrom(matern(self._points[rows], centres, self.rough), upper)
            return torch.cat([of_kernel, self._first.rows.terms[rows].float()], 1)

        return features

    @cached_property
    def centres(self) -> Tensor:
        """As many as a single target would get."""
        rows = len(self._points)
        if rows > kernel.EXACT_ROWS or self._first.is_trial:
            return self._points[: kernel.TRIAL_CENTRES if self._first.is_trial else kernel.CENTRES]
        if rows <= kernel.SPARE * kernel.FEW_CENTRES:
            return self._points
        few = self._points[: kernel.FEW_CENTRES]
        features = nystrom(matern(self._points, few, self.rough), centres_factor(few, self.rough))
        moments = Moments.of(features.__getitem__, torch.arange(rows), self._z[0], self._first.weight)
        freedom = moments.freedom(self._z.new_full((len(few),), max(self._signal_variances)))[1].sum()
        return few if kernel.SPARE * freedom < len(few) else self._points

    @cached_property
    def scale(self) -> Tensor:
        return self._settings.scale[self._first.layout.input_column]

    @property
    def _first(self) -> Sample:
        return self.samples[0]

    def _starts(self, split: Split) -> list[Additive]:
        return [additive_fit(*each, split) for each in zip(self.samples, self.transforms, strict=True)]

    @cached_property
    def _z(self) -> Tensor:
        """`(targets, n)`"""
        return torch.stack(
            [each(sample.y) for sample, each in zip(self.samples, self.transforms, strict=True)]
        )

    @cached_property
    def _points(self) -> Tensor:
        return (self._first.rows.inputs * self.scale).float()

    def _at_centres(self, rows: Tensor) -> Tensor:
        return matern(self._points[rows], self.centres, self.rough)

    @cached_property
    def _observations(self) -> Observations:
        """The first rows, with the terms scaled by the targets' mean prior variances."""
        some = slice(kernel.LEARNING_ROWS)
        rows = self._first.rows.at(some)
        variance = torch.stack([start.variance for start in self._starts(next(self._first.splits()))])
        z = self._z[:, some]
        return Observations(
            inputs=rows.inputs.float(),
            terms=(rows.terms * variance.mean(0).sqrt()).float(),
            z=(z - z.mean(1, keepdim=True)).T.float(),
            noise=(1 / self._first.weight[some]).float(),
        )

    @cached_property
    def _settings(self) -> Hyperparameters:
        starts = self._starts(next(self._first.splits()))
        relevance = torch.stack([normalize(start.relevance, dim=0) for start in starts]).norm(dim=0)
        scale = normalize(relevance**kernel.RELEVANCE_POWER, dim=0)
        noise = self._z.new_tensor([start.noise for start in starts])
        signal = (self._observations.z.square().mean(0) / noise).clamp(1, kernel.LARGEST_SIGNAL)
        first = Hyperparameters(scale, float(signal.log().mean().exp()) / 2, 1 / 2)
        return kernel_scales.learn(first, self._observations, self._first.layout.input_column, self.rough)

    @cached_property
    def _signal_variances(self) -> dict[float, list[int]]:
        """A few values, each with the targets that take it."""
        given = Observations(*(each[:TUNING_ROWS] for each in self._observations))
        settings = self._settings
        points = self._points[:TUNING_ROWS]
        covariance = settings.signal_variance * matern(points, points, self.rough)
        covariance += settings.terms_variance * given.terms @ given.terms.T + 1
        penalties = 1 / covariance.new_tensor(SIGNAL_FACTORS)
        errors = leave_one_out(covariance, given.z.T, given.noise, penalties).abs() @ (1 / given.noise)
        chosen = shared_penalties(errors)
        return {settings.signal_variance * SIGNAL_FACTORS[place]: chosen[place] for place in chosen}
