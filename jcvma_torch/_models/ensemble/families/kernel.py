"""Ridge fits of the additive terms together with a Matérn kernel, which lets columns interact.

The smooth kernel sees the columns. The rough one also sees the additive fit's own prediction, and takes
that fit's robust row weights, so the two err differently and average well.

The folds reuse the hyperparameters (scales and variances) that were learned on all rows. They are few and
held near their start: learning them in each fold gave the same test loss, and a CV loss 2% higher.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ...features.kernels import SOFTENING, centres_factor, matern, nystrom
from ..member import Fitted, LinearMember
from ..ridge import OVER_RELAXATION, Moments, factor, linear
from ..rows import RowForms, in_chunks
from ..sample import Sample, Split
from ..transform import Transform
from . import kernel_scales
from .additive import Additive, additive_fit, best_additive_transform, robust_weight
from .kernel_scales import Hyperparameters, Observations

# Up to this many rows, each is a centre. On more, the time would grow as their cube, and these many are.
EXACT_ROWS, CENTRES, TRIAL_CENTRES = 4_000, 1_024, 512
# A noisy table needs only these many, which shows in their having this many times its degrees of freedom.
FEW_CENTRES, SPARE = 256, 5
# The scales are learned from at most this many rows, among which each step looks for neighbours.
LEARNING_ROWS = 20_000
# The scales start at this power of the columns' relevance, since a column with little effect of its own may
# still interact. Together they have length 1, beside which the additive prediction's scale is the second.
RELEVANCE_POWER, PREDICTION_SCALE = 0.5, 0.3
# The kernel and the terms each start with half of the signal, whose ratio to the noise is at most this.
LARGEST_SIGNAL = 1e4
# Random probes that estimate the kernel's degrees of freedom (Hutchinson, 1989), and the prior, in degrees
# of freedom, that holds back its variance's last steps.
PROBES, VARIANCE_PRIOR = 16, 0.3
# Those steps start near their end, so few do.
VARIANCE_STEPS = 2
# A term is left out if the additive fit expects it to explain less than this share of the noise.
NEGLIGIBLE = 3e-3
# Folds that share their features see the additive prediction only if each term has this many rows. With
# fewer, that prediction would tell them too much of the rows that they test.
ROWS_FOR_A_SHARED_TERM = 25
# A prediction that varies by less than this, beside a target that varies by 1, is mostly rounding.
LEAST_PREDICTION_SPREAD = 1e-3
# A kernel is made this many entries at a time, which stay in the cache through its elementwise steps.
CACHED_ENTRIES = 2**17


class KernelMember(LinearMember):
    """The linear terms, and a weighted sum of kernels, one at each centre."""

    rough: bool
    softening: float
    scale: Tensor  # (Z,): how much each input counts in a distance
    prediction_coef: Tensor  # (1 + D,): of one more input, the additive fit's scaled prediction
    centres: Tensor  # (m, Z + 1): training rows, as `kernel_points` gives them
    dual_coef: Tensor  # (m,)

    def forward(self, rows: RowForms) -> Tensor:
        points = kernel_points(rows, self.scale, self.prediction_coef)
        centres = self.centres.to(points.dtype)
        dual_coef = self.dual_coef.to(points.dtype)
        interactions = in_chunks(
            lambda some: matern(some, centres, self.rough, self.softening) @ dual_coef,
            points,
            max(1, 2 * CACHED_ENTRIES // len(centres)),
        )
        return self.transform.back(linear(rows.terms, self.coef) + interactions)

    @property
    def training_rows(self) -> int:
        return len(self.centres)


def kernel_points(rows: RowForms, scale: Tensor, prediction_coef: Tensor) -> Tensor:
    """`(n, Z + 1)`: the coordinates in which distances are measured."""
    prediction = linear(rows.terms, prediction_coef)[:, None].to(rows.inputs.dtype)
    return torch.cat([rows.inputs * scale.to(rows.inputs.dtype), prediction], 1)


def kernel_members(sample: Sample, rough: bool) -> list[Fitted]:
    if not len(sample.layout.kind):
        return []
    transform = best_additive_transform(sample)
    whole = _Problem(sample, transform, next(sample.splits()), rough, sees_prediction=rough)
    settings = whole.learn_scales()
    if centres := whole.count_centres(settings):
        return [whole.on_centres(settings, centres)]

    def fit(split: Split) -> tuple[KernelMember, Tensor]:
        nonlocal settings
        tune = split.number == 0 and len(split.train) > kernel_scales.STEP_ROWS
        member, settings = replace(whole, split=split).exactly(settings, tune)
        return member, member(sample.rows.at(split.test))

    return [Fitted(*sample.cross_fit(fit))]


def small_kernel(sample: Sample, centres: int) -> Fitted:
    """The smooth kernel on a few centres. It sees the additive prediction, so no folds share features."""
    transform = best_additive_transform(sample)
    whole = _Problem(sample, transform, next(sample.splits()), rough=False, sees_prediction=True)
    settings = whole.learn_scales(step_rows=2 * centres)

    def fit(split: Split) -> tuple[KernelMember, Tensor]:
        nonlocal settings
        member, settings = replace(whole, split=split).on_own_centres(settings, centres, split.number == 0)
        return member, member(sample.rows.at(split.test))

    return Fitted(*sample.cross_fit(fit))


@dataclass(frozen=True)
class _Problem:
    """One split's fit, which starts from its additive fit."""

    sample: Sample
    transform: Transform
    split: Split
    rough: bool
    sees_prediction: bool

    def exactly(self, settings: Hyperparameters, tune: bool) -> tuple[KernelMember, Hyperparameters]:
        """With every training row as a centre. With `tune`, the signal variance takes one more step."""
        points = self._points(settings)[self.split.train]
        terms = pad(self._scaled_terms(self.split.train, settings), (1, 0), value=1.0)
        dual, signal_variance = self._dual_solution(points, terms, settings.signal_variance, tune)
        member = self._member(settings, dual @ terms.double(), points, signal_variance * dual)
        return member, settings._replace(signal_variance=signal_variance)

    def on_centres(self, settings: Hyperparameters, count: int) -> Fitted:
        """With Nyström's features. All folds share those of this fit to all rows, and so one pass."""
        if len(self._used) * ROWS_FOR_A_SHARED_TERM > len(self.sample.y):
            settings = settings._replace(scale=pad(settings.scale[:-1], (0, 1)))
        features, centres, upper = self._nystrom(settings, count)
        variance = None

        def fit(split: Split, moments: Moments) -> tuple[KernelMember, Tensor]:
            nonlocal variance
            variance = self._variances(moments, settings) if variance is None else variance
            member = self._nystrom_member(settings, moments.coef(variance), centres, upper)
            return member, member(self.sample.rows.at(split.test))

        return Fitted(
            *self.sample.cross_fit(fit, self.sample.moments(features, self._z - self._mean, self._weight))
        )

    def on_own_centres(
        self, settings: Hyperparameters, count: int, tune: bool
    ) -> tuple[KernelMember, Hyperparameters]:
        """With Nyström's features of this split alone. With `tune`, the two variances take further steps."""
        features, centres, upper = self._nystrom(settings, count)
        moments = Moments.of(features, self.split.train, self._centred.double(), self._weight)
        variance = self._variances(moments, settings, VARIANCE_STEPS if tune else 0)
        member = self._nystrom_member(settings, moments.coef(variance), centres, upper)
        terms_variance = settings.terms_variance * (float(variance[0]) if len(self._used) else 1)
        return member, Hyperparameters(settings.scale, float(variance[-1]), terms_variance)

    def _nystrom_member(
        self, settings: Hyperparameters, coef: Tensor, centres: Tensor, upper: Tensor
    ) -> KernelMember:
        found, whitened = coef.split([1 + len(self._used), len(upper)])
        dual_coef = torch.linalg.solve_triangular(upper.double(), whitened[:, None], upper=True)[:, 0]
        return self._member(settings, found, centres, dual_coef)

    def count_centres(self, settings: Hyperparameters) -> int:
        """0 stands for all rows."""
        if len(self.sample.y) > EXACT_ROWS or self.sample.is_trial:
            return TRIAL_CENTRES if self.sample.is_trial else CENTRES
        if len(self.sample.y) <= SPARE * FEW_CENTRES:
            return 0
        moments = Moments.of(
            self._nystrom(settings, FEW_CENTRES)[0], self.split.train, self._centred.double(), self._weight
        )
        freedom = moments.freedom(self._variances(moments, settings))[1][len(self._used) :].sum()
        return FEW_CENTRES if SPARE * freedom < FEW_CENTRES else 0

    def learn_scales(self, step_rows: int = kernel_scales.STEP_ROWS) -> Hyperparameters:
        some = slice(LEARNING_ROWS)
        rows = self.split.train[:LEARNING_ROWS]
        scale = pad(normalize(self._start.relevance**RELEVANCE_POWER, dim=0), (0, 1), value=PREDICTION_SCALE)
        signal = min(max(float(self._centred.square().mean()) / self._start.noise, 1), LARGEST_SIGNAL)
        first = Hyperparameters(scale, signal / 2, 1 / 2)
        given = Observations(
            kernel_points(self.sample.rows.at(rows), scale.new_ones(()), self._prediction_coef).float(),
            self._scaled_terms(rows, first._replace(terms_variance=1.0)),
            self._centred[some, None],
            (1 / self._weight[some]).float(),
        )
        column = pad(self.sample.layout.input_column, (0, 1), value=len(scale) - 1)
        return kernel_scales.learn(first, given, column, self.rough, step_rows)

    def _member(
        self, settings: Hyperparameters, found: Tensor, centres: Tensor, dual_coef: Tensor
    ) -> KernelMember:
        """`found` holds the intercept and the coefficients of the scaled terms."""
        coef = torch.zeros_like(self._start.coef)
        family = "rough" if self.rough else "kernel"
        coef[0] = self._mean + found[0]
        coef[1 + self._used] = found[1:] * self._prior_spread(settings)
        return KernelMember(
            family=family,
            transform=self.transform,
            middles=(self.transform.describe(family),),
            coef=coef[None],
            rough=self.rough,
            softening=SOFTENING,
            scale=settings.scale[self.sample.layout.input_column],
            prediction_coef=self._prediction_coef * settings.scale[-1],
            centres=centres,
            dual_coef=dual_coef,
        )

    @cached_property
    def _start(self) -> Additive:
        return additive_fit(self.sample, self.transform, self.split)

    @cached_property
    def _z(self) -> Tensor:
        return self.transform(self.sample.y)

    @cached_property
    def _weight(self) -> Tensor:
        if self.rough:
            return robust_weight(self.sample.rows.terms, self._z, self._start.coef, self.split)
        return self.split.weight

    @cached_property
    def _mean(self) -> Tensor:
        return self._z[self.split.train] @ self._weight / self._weight.sum()

    @cached_property
    def _centred(self) -> Tensor:
        return (self._z[self.split.train] - self._mean).float()

    @cached_property
    def _used(self) -> Tensor:
        return (self._start.variance * self._weight.sum() > NEGLIGIBLE).nonzero()[:, 0]

    def _prior_spread(self, settings: Hyperparameters) -> Tensor:
        return (self._start.variance[self._used] * settings.terms_variance).sqrt()

    @cached_property
    def _prediction_coef(self) -> Tensor:
        """Of the additive fit's standardised prediction, or zeros if the kernel does not see it."""
        if not self.sees_prediction:
            return torch.zeros_like(self._start.coef)
        fitted = linear(self.sample.rows.terms, self._start.coef)[self.split.train]
        centred = self._start.coef.clone()
        centred[0] -= fitted.mean()  # far from 0, float32 would lose the distances between rows
        return centred / fitted.std(correction=0).clamp(min=LEAST_PREDICTION_SPREAD)

    def _points(self, settings: Hyperparameters) -> Tensor:
        scale = settings.scale[self.sample.layout.input_column]
        return kernel_points(self.sample.rows, scale, self._prediction_coef * settings.scale[-1]).float()

    def _scaled_terms(self, rows: Tensor, settings: Hyperparameters) -> Tensor:
        """The used terms, scaled so that each coefficient has a prior variance of 1."""
        terms = self.sample.rows.terms
        return (terms[rows][:, self._used] * self._prior_spread(settings).to(terms.dtype)).float()

    def _nystrom(
        self, settings: Hyperparameters, count: int
    ) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
        """What makes some rows' scaled terms and Nyström's features; the centres; and their factor."""
        points = self._points(settings)
        centres = points[:count]
        upper = centres_factor(points[:count], self.rough)

        def features(rows: Tensor) -> Tensor:
            kernel_features = nystrom(matern(points[rows], centres, self.rough), upper)
            return torch.cat([self._scaled_terms(rows, settings), kernel_features], 1)

        return features, centres, upper

    def _variances(self, moments: Moments, settings: Hyperparameters, steps: int = VARIANCE_STEPS) -> Tensor:
        """Of the coefficients of those features, after some of MacKay's steps."""
        is_kernel = torch.arange(len(moments.mean) - 1) >= len(self._used)
        variance = torch.ones_like(moments.mean[1:]).masked_fill(is_kernel, settings.signal_variance)
        return moments.tuned(variance, is_kernel.long(), steps, VARIANCE_PRIOR)

    def _dual_solution(
        self, points: Tensor, terms: Tensor, signal_variance: float, tune: bool
    ) -> tuple[Tensor, float]:
        """The dual solution with every row as a centre, and the signal variance, after one step if `tune`."""
        z = self._centred
        chunk_rows = max(1, CACHED_ENTRIES // len(points))
        kernel = points.new_empty(len(z), len(z))
        for some, chunk in zip(points.split(chunk_rows), kernel.split(chunk_rows), strict=True):
            chunk.copy_(matern(some, points, self.rough))

        def factored(covariance: Tensor) -> Tensor:
            covariance.diagonal().add_((1 / self._weight).float())
            return factor(covariance, torch.finfo(z.dtype).eps)

        if tune:  # one of MacKay's steps, since the scales were learned on fewer rows at a time
            generator = torch.Generator().manual_seed(0)
            probes = (
                torch.randn(len(z), PROBES, generator=generator, dtype=z.dtype, device="cpu").sign().to(z)
            )
            lower = factored(kernel.addmm(terms, terms.T, beta=signal_variance))
            solved = torch.cholesky_solve(torch.cat([z[:, None], probes], 1), lower)
            fitted = signal_variance * (kernel @ solved)
            found = solved[:, 0] @ fitted[:, 0] * len(z) / (solved[:, 0] @ z).clamp(min=1e-20)
            expected = (probes * fitted[:, 1:]).sum().clamp(min=0) / PROBES
            change = ((found + VARIANCE_PRIOR) / (expected + VARIANCE_PRIOR)).clamp(0.1, 10)
            signal_variance *= float(change) ** OVER_RELAXATION
        lower = factored(kernel.addmm_(terms, terms.T, beta=signal_variance))
        return torch.cholesky_solve(z[:, None], lower)[:, 0].double(), signal_variance
