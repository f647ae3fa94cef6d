"""From members that predict the middle of the target to candidates for each level.

A level lies some distance from the middle, and that distance is fitted once, to the held-out errors of the
members' blend. Every row then informs it, which a direct fit at an extreme level cannot say.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..._api.features import KNOTS, SplineFeatures, fitted_spline
from ..._api.functions import cross_validate, regress
from ..._api.results import CandidatesResult
from ..._averaging.pipeline import fit_weights
from ..._core.inputs import check_data
from .basis import Kind, tensor
from .evidence import Moments, apply
from .member import transform_from
from .sample import Sample
from .transform import Transform, quantiles

NAMES = ("even width", "varying width", "varying width and skew", "rounded to usual values")
COSINES = 4
# This share of the mean error is added to each error before its logarithm is taken. That flattens the
# fitted spread, which the factor undoes.
FLOOR, STEEPER = 0.1, 1.1
START_VARIANCE, STEPS, DOUBT = 0.005, 4, 0.3
COLUMN_STEPS, COLUMN_DOUBT = 2, 1.0
# The columns' curves join the model of the spread only if there are at most this many terms in all.
MAX_TERMS = 150
SKEW_PENALTY = 3.0
# The target has usual values if two rows tie this often. They are looked for among so many quantiles.
TIED_SHARE, USUAL_VALUES = 0.03, 129


@dataclass(frozen=True, eq=False)
class Shapes:
    """The *signs* of a row are smooth functions of the blend, and how far the members disagree there."""

    transform: Transform
    blend: Tensor  # (members,): simplex weights
    knots: Tensor  # (1, KNOTS), for the blend's values
    positions: Tensor
    usual_error: float
    spread: Tensor  # (1 + signs + terms): the logarithm of the errors' size
    limits: Tensor  # (2,): of that logarithm
    distances: Tensor  # (T, 2): of each level, in the target's units and in units of the width
    skew: Tensor  # (T, 1 + signs + COSINES): the latter as a function of the `_skew_terms`
    usual_values: Tensor  # rising; empty unless the target has many ties

    @cached_property
    def _spline(self) -> SplineFeatures:
        return fitted_spline(COSINES, self.knots, self.positions)

    @property
    def names(self) -> tuple[str, ...]:
        return NAMES if len(self.usual_values) else NAMES[:-1]

    def _signs(self, middles: Tensor) -> tuple[Tensor, Tensor]:
        """The blend `(n,)` on the transform's scale, and the signs `(n, COSINES + 1)`."""
        scaled = self.transform.forward(middles)
        blend = self.blend @ scaled
        disagreement = ((scaled - blend).abs().mean(0) / self.usual_error + 0.1).log()
        return blend, torch.cat([2 * self._spline(blend[:, None]), 2 * disagreement[:, None] + 2], 1)

    def _width(self, blend: Tensor, log_spread: Tensor) -> Tensor:
        """The spread in the target's own units."""
        step = (STEEPER * log_spread.clamp(*self.limits)).exp() * self.usual_error
        wide = self.transform._replace(low=-torch.inf, high=torch.inf)
        return ((wide.back(blend + step) - wide.back(blend - step)) / 2).clamp(min=1e-100)

    def _skew_terms(self, signs: Tensor, log_spread: Tensor) -> Tensor:
        """The signs, and cosines of the spread, by which a level can follow it more or less than in step."""
        low, high = self.limits
        position = ((log_spread - low) / (high - low).clamp(min=1e-9)).clamp(0, 1)
        return torch.cat([signs, 2 * (high - low).clamp(max=1) * self._spline._waves(position[:, None])], 1)

    def _candidates(self, middles: Tensor, width: Tensor, skewed: Tensor) -> Tensor:
        """`(T, names * members, n)`, given the `skewed` distances `(T, n)`."""
        even, varying = self.distances.T[..., None]
        away = torch.stack([even.expand_as(skewed), varying * width, skewed * width], 1)
        moved = (middles + away[:, :, None]).clamp(self.transform.low, self.transform.high)
        if len(values := self.usual_values):
            nearest = torch.bucketize(moved[:, -1:].contiguous(), (values[1:] + values[:-1]) / 2)
            moved = torch.cat([moved, values[nearest]], 1)
        return moved.flatten(1, 2)

    def predict(self, middles: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
        """The candidates and the width `(n,)`, from the members' predictions `(members, n)`."""
        blend, signs = self._signs(middles)
        design = torch.cat([signs, terms[:, : len(self.spread) - 1 - signs.shape[1]]], 1)
        log_spread = apply(design, self.spread)
        width, skewed = self._width(blend, log_spread), apply(self._skew_terms(signs, log_spread), self.skew)
        return self._candidates(middles, width, skewed), width

    @classmethod
    def fit(cls, sample: Sample, transform: Transform, middles: Tensor) -> tuple[Self, Tensor, Tensor, bool]:
        """From held-out `middles`: the shapes, held-out candidates and widths, and whether all converged."""
        y, weight, options = sample.y[sample.tested], sample.weight[sample.tested], sample.options
        z, scaled = transform.forward(y), transform.forward(middles)
        squared_loss = replace(options, tau=0.5, p=2, bagging=0)
        weights = fit_weights(check_data(scaled.T, z, weight, "auto"), squared_loss, direct=True)["weights"]
        error = (z - weights @ scaled).abs()
        usual = max(float(error @ weight / weight.sum()), 1e-9)
        spline, nothing = SplineFeatures().fit((weights @ scaled)[:, None]), y[:0]
        shapes = cls(transform, weights, spline.knots, spline.positions, usual, *[nothing] * 5)

        blend, signs = shapes._signs(middles)
        spread, held_out = _fit_spread(sample, signs, (error / usual + FLOOR).log())
        shapes = replace(shapes, spread=spread, limits=torch.stack(held_out.aminmax()))
        width, residual = shapes._width(blend, held_out), y - transform.back(blend)

        # One number for each level needs no folds of its own: the calibration, which has them, overrides it.
        both = torch.stack([residual, residual / width])
        plain = regress(signs[:, :0], both, options.tau, options.p, sample_weight=weight)
        signs = shapes._skew_terms(signs, held_out)
        given: dict[str, Any] = {"candidates": [range(signs.shape[1])], "folds": sample.later_labels}
        skew = cross_validate(
            signs, both[1], weight, replace(options, **given, penalty=SKEW_PENALTY), CandidatesResult
        )
        coef = torch.cat([skew.candidate_intercept, skew.candidate_coef[:, 0]], 1)
        values = _usual_values(y, weight) if options.p == 1 else nothing
        shapes = replace(shapes, distances=plain.intercept.T, skew=coef, usual_values=values)
        converged = bool(plain.converged.all() and skew.converged.all())
        return shapes, shapes._candidates(middles, width, skew.oof[..., 0]), width, converged

    def entry(self) -> dict[str, Any]:
        names = list(self.__dataclass_fields__)[1:]
        entry = {name: torch.as_tensor(getattr(self, name), dtype=torch.float64).tolist() for name in names}
        return {"transform": self.transform._asdict()} | entry

    @classmethod
    def from_entry(cls, entry: dict[str, Any], levels: int) -> Self:
        shapes: dict[str, tuple[int | None, ...]] = {
            "knots": (1, KNOTS),
            "positions": (1, KNOTS),
            "limits": (2,),
        }
        shapes |= {"distances": (levels, 2), "skew": (levels, 2 * COSINES + 2)}
        shapes |= dict.fromkeys(["blend", "spread", "usual_values"], (None,))
        fields = {name: tensor(entry, name, *shape) for name, shape in shapes.items()}
        return cls(
            transform_from(entry["transform"]), usual_error=float(tensor(entry, "usual_error")), **fields
        )


def _fit_spread(sample: Sample, signs: Tensor, log_error: Tensor) -> tuple[Tensor, Tensor]:
    """A ridge fit of the errors' logarithms, and its held-out predictions."""
    kind, weights = sample.layout.kind, sample.later_weights()
    count = len(kind) if len(kind) <= MAX_TERMS else sample.basis.plain
    design = torch.cat([signs.to(sample.rows.terms.dtype), sample.rows.terms[sample.tested, :count]], 1)
    group = torch.cat([torch.zeros(signs.shape[1], dtype=torch.int64), 1 + kind[:count]])
    column = torch.cat([group[: signs.shape[1]], 1 + sample.layout.part[:count]])
    variance = torch.where(group > 1 + Kind.CATEGORY, 0.25, 1).double() * START_VARIANCE
    coefs: list[Tensor] = []
    for weight in weights:
        rows = weight.nonzero()[:, 0]
        moments = Moments.of(design.__getitem__, rows, log_error[rows], weight[rows])
        if not coefs:
            variance = moments.tuned(
                moments.tuned(variance, group, STEPS, DOUBT), column, COLUMN_STEPS, COLUMN_DOUBT
            )
        coefs.append(moments.coef(variance))
    by_fold = apply(design, torch.stack(coefs[1:]))
    return coefs[0], by_fold.gather(0, sample.later_labels[None])[0]


def _usual_values(y: Tensor, weight: Tensor) -> Tensor:
    shares = y.unique(return_inverse=True)[1].bincount(weight) / weight.sum()
    tied = shares.square().sum() - 1 / weight.sum()
    return quantiles(y, weight, torch.linspace(0, 1, USUAL_VALUES)).unique() if tied > TIED_SHARE else y[:0]
