"""What cross-validation showed of a fitted ensemble."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.inputs import Data
from ..._core.loss import mean_loss
from .levels import TIED_SHARE, WAYS
from .member import Fitted
from .model import Ensemble, gathered
from .rows import in_chunks
from .sample import Sample
from .weighing import Average, Candidates

# Members that look up similar rows rightly reach a third of the smooth members' usual error on precise
# tables. With copies of a row in other folds they reach a twentieth, or less.
IMPLAUSIBLE_SHARE = 0.12
_LOOKING_UP, _SMOOTH = ("median of the forest", "exponential kernel"), ("additive", "linear kernel")


class Validation(NamedTuple):
    """What cross-validation showed. Rows are those that were given, and NaN if no fold tested them."""

    forecasts: Tensor  # (T, n): each row by fits, weights and a calibration from other rows
    loss: Tensor  # (T,): of those forecasts
    candidates: Callable[[], Tensor]  # gives (T, n, M), which is large and seldom wanted
    candidate_loss: Tensor  # (T, M)
    linear_loss: Tensor | None  # (T,): as `loss`, of the candidates that are straight lines
    converged: bool
    shuffled: Tensor  # the numbers of the distinct rows that were given, in random order
    blocks: list[list[int]]  # variables that are seen only as blocks
    copies: int  # rows that only repeat another
    too_good: bool  # whether the held-out errors are implausibly small
    dead: list[int]  # variables that were left out, being constant but for rounding
    crowded: list[int]  # variables whose rarest categories got no effect of their own


def validate(
    ensemble: Ensemble,
    data: Data,
    sample: Sample,
    fitted: list[Fitted],
    candidates: Candidates,
    average: Average,
) -> Validation:
    options, rows, views = sample.options, candidates.rows, sample.views

    def loss(forecasts: Tensor) -> Tensor:
        return mean_loss(forecasts, rows.y, rows.weight, options.tau, options.p)

    def unweighed(places: Tensor) -> Tensor:
        """Tested rows that played no part in the weights need no folds for them."""
        outputs = [each.held_out[:, places] for each in fitted]
        return ensemble.average(*ensemble.candidates(outputs, sample.rows.terms[sample.tested[places]]))

    rest = in_chunks(unweighed, torch.arange(len(rows.y), len(sample.tested)))
    by_given_row = partial(_by_given_row, sample.tested, len(sample.y), sample.distinct.place)
    forecasts = by_given_row(torch.cat([average.held_out, rest], 1))
    is_tested = ~forecasts[0].isnan()
    y, weight = data.y[is_tested].double(), data.weight[is_tested]

    linear_loss = None
    if straight := [place for place, label in enumerate(ensemble.labels) if _is_straight(label)]:
        lines = candidates._replace(
            forecasts=candidates.forecasts[..., straight], width=torch.ones_like(rows.y)
        )
        linear_loss = loss(Average.of(lines, options, ensemble.bounds).held_out[..., None])[:, 0]
    return Validation(
        forecasts=forecasts,
        loss=mean_loss(forecasts[:, is_tested, None], y, weight, options.tau, options.p)[:, 0],
        candidates=lambda: by_given_row(candidates.forecasts.mT).mT,
        candidate_loss=loss(candidates.forecasts),
        linear_loss=linear_loss,
        converged=candidates.converged and average.converged and all(each.converged for each in fitted),
        shuffled=sample.distinct.kept,
        blocks=[kept for block in views.blocks if (kept := sorted(set(block) - set(views.single)))],
        copies=sample.distinct.copies,
        too_good=_is_too_good(sample, fitted),
        dead=views.dead,
        crowded=sample.layout.crowded,
    )


def _is_straight(label: str) -> bool:
    """Whether a candidate is a straight line in the columns. The ridge fits stand for the large models."""
    shrunk = f"ridge, {WAYS[0]}", f"linear kernel, {WAYS[0]}"
    return label in shrunk or label.startswith(("nested,", "components,"))


def _is_too_good(sample: Sample, fitted: list[Fitted]) -> bool:
    """Whether members that look up similar rows seem to find the answers there.

    A target with few values is often hit exactly, and rightly so.
    """
    members, y = [each.member for each in fitted], sample.y[sample.tested]
    middles = gathered(members, [each.held_out for each in fitted], len(sample.levels)).middles
    names = [name for member in members for name in member.middles]
    usual_errors = (y - middles).abs().sort().values[:, len(y) // 2].tolist()
    looking_up, smooth = (
        [error for name, error in zip(names, usual_errors, strict=True) if name.startswith(kinds)]
        for kinds in (_LOOKING_UP, _SMOOTH)
    )
    has_few_values = (y.unique(return_counts=True)[1] / len(y)).square().sum() > TIED_SHARE
    return bool(
        looking_up and smooth and not has_few_values and min(looking_up) < IMPLAUSIBLE_SHARE * min(smooth)
    )


def _by_given_row(tested: Tensor, distinct_rows: int, place: Tensor, values: Tensor) -> Tensor:
    """Values `(..., n)` of the first tested rows, in the order of the rows given, with NaN for all others."""
    whole = values.new_full((*values.shape[:-1], distinct_rows + 1), torch.nan)
    return whole.index_copy_(-1, tested[: values.shape[-1]], values)[..., place]
