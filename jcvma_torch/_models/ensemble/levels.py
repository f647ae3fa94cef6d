"""From members that forecast the middle of the target to candidates for each level.

A level lies some distance from the middle, and that distance is fitted once, to the held-out errors of the
members' blend. Every row then informs it, which a direct fit at an extreme level cannot say.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._averaging.pipeline import fit_candidates
from ..._core.folds import make_folds
from ..._core.inputs import check_data
from ..._core.options import Options
from ..averaging import moved
from ..part import Part
from .basis import Layout
from .member import Outputs
from .ridge import linear
from .spread import Blend, HeldOutRows, Spread
from .transform import Transform, quantiles

# The ways in which a middle becomes a candidate.
WAYS = ("even width", "varying width", "varying width and skew", "rounded to usual values")
# The skew is a correction, so it is shrunk: by about as much as a few dozen rows could say for it.
SKEW_PENALTY = 3.0
# The target has usual values if two rows tie this often. They are looked for among so many quantiles.
TIED_SHARE, USUAL_VALUES = 0.03, 129


class Levels(Part):
    blend: Blend
    spread: Spread
    distances: Tensor  # (T, 2): of each level from the middle, in the target's units and in widths
    skew: Tensor  # (T, 1 + skew terms): the distance in widths, as a function of the `skew_terms`
    usual_values: Tensor  # rising; empty unless the target has many ties

    @property
    def ways(self) -> tuple[str, ...]:
        return WAYS if len(self.usual_values) else WAYS[:-1]

    def forward(self, middles: Tensor, spreads: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
        """The candidates `(T, ways * middles, n)` and the width `(n,)`, from the middles `(middles, n)`."""
        blend, signs = self.blend(middles, spreads)
        log_spread = self.spread(signs, terms)
        width = width_of(self.blend, self.spread, blend, log_spread)
        skewed = linear(skew_terms(self.blend, self.spread, signs, log_spread), self.skew)
        return self.candidates(middles, width, skewed), width

    def candidates(self, middles: Tensor, width: Tensor, skewed: Tensor) -> Tensor:
        """The same, given each level's `skewed` distance `(T, n)`."""
        bounds = self.blend.transform.low, self.blend.transform.high
        even, varying = self.distances.T[..., None, None]
        found = [
            moved(middles, even, torch.ones_like(width), bounds),
            moved(middles, varying, width, bounds),
            moved(middles, skewed[:, None], width, bounds),
        ]
        if len(values := self.usual_values):
            found.append(values[torch.bucketize(found[-1].detach(), (values[1:] + values[:-1]) / 2)])
        return torch.cat(found, 1)


def width_of(blend: Blend, spread: Spread, middle: Tensor, log_spread: Tensor) -> Tensor:
    """The expected error in the target's own units, at a `middle` on the transform's scale."""
    step, back = spread.size(log_spread) * blend.usual_error, blend.transform.unbounded_back
    return ((back(middle + step) - back(middle - step)) / 2).clamp(min=1e-100)


def skew_terms(blend: Blend, spread: Spread, signs: Tensor, log_spread: Tensor) -> Tensor:
    """The signs, and cosines of the spread, by which a level can follow it more or less than in step."""
    variation = min(spread.high - spread.low, 1)  # a spread that hardly varies explains nothing
    return torch.cat([signs, 2 * variation * blend.spline.cosines(spread.position(log_spread)[:, None])], 1)


class FittedLevels(NamedTuple):
    levels: Levels
    candidates: Tensor  # (T, ways * middles, n), held out
    width: Tensor  # (n,), held out
    converged: bool


def fit_levels(
    rows: HeldOutRows, layout: Layout, transform: Transform, outputs: Outputs, options: Options
) -> FittedLevels:
    """From the members' held-out `outputs`."""
    middles = outputs.middles
    blend = Blend.fit(rows, transform, middles, options)
    middle, signs = blend(middles, outputs.spreads)
    spread, log_spread = Spread.fit(
        rows, layout, signs, (transform(rows.y) - middle).abs() / blend.usual_error
    )
    width, error = width_of(blend, spread, middle, log_spread), rows.y - transform.back(middle)

    # One number for each level needs no folds of its own: the calibration, which has them, overrides it.
    constant = _regress(signs[:, :0], torch.stack([error, error / width]), rows, options, held_out=False)
    terms = skew_terms(blend, spread, signs, log_spread)
    skew = _regress(terms, error / width, rows, replace(options, penalty=SKEW_PENALTY), held_out=True)
    levels = Levels(
        blend=blend,
        spread=spread,
        distances=constant["candidate_intercept"][..., 0].T,
        skew=torch.cat([skew["candidate_intercept"], skew["candidate_coef"][:, 0]], 1),
        usual_values=_usual_values(rows.y, rows.weight) if options.p == 1 else rows.y[:0],
    )
    converged = bool(constant["converged"].all() and skew["converged"].all())
    return FittedLevels(levels, levels.candidates(middles, width, skew["oof"][..., 0]), width, converged)


def _regress(X: Tensor, y: Tensor, rows: HeldOutRows, options: Options, held_out: bool) -> dict[str, Tensor]:
    """One regression on all columns at each level, and if asked its held-out predictions."""
    data = check_data(X, y, rows.weight, "auto")
    folds = make_folds(rows.label, None, data) if held_out else None
    return fit_candidates(data, options, torch.ones(1, X.shape[1], dtype=torch.bool), folds, averaged=False)


def _usual_values(y: Tensor, weight: Tensor) -> Tensor:
    values, place = y.unique(return_inverse=True)
    shares = torch.zeros_like(values).index_add_(0, place, weight) / weight.sum()
    tied = shares.square().sum() - 1 / weight.sum()  # the chance that two different rows have one value
    if tied <= TIED_SHARE:
        return y[:0]
    return quantiles(y, weight, torch.linspace(0, 1, USUAL_VALUES, dtype=torch.float32)).unique()
