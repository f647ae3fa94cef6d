"""The last steps, which tables and series share: move members to a level, weigh them, and calibrate."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._averaging.pipeline import fit_candidates, fit_weights
from .._core.inputs import check_data, is_traced
from .._core.names import advice
from .._core.options import Options
from .portable import count_below, normal_quantile

Bounds = tuple[float, float]
# A level that came through float32 still counts as the fitted one.
LEVEL_ROUNDING = 1e-6


def location(values: Tensor, weight: Tensor | None, tau: float | tuple[float, ...], p: int) -> Tensor:
    """The exact quantile or expectile `(...)` of values `(..., n)`, or `(..., T)` for a tuple of levels."""
    data = check_data(values[..., None][..., :0], values, weight, "auto")
    no_columns = torch.ones(1, 0, dtype=torch.bool, device=data.X.device)
    fields = fit_candidates(data, Options(tau, p, smoothing=0), no_columns, None, averaged=False)
    return fields["candidate_intercept"][..., 0]


def moved(forecast: Tensor, distance: Tensor, width: Tensor, bounds: Bounds | Tensor) -> Tensor:
    """A forecast moved by `distance` times the `width` of its errors, within the bounds. All broadcast."""
    return forecast.addcmul(width, distance).clamp(*bounds)


def best_weights(
    candidates: Tensor, y: Tensor, weight: Tensor, options: Options, per_level: bool = False
) -> tuple[Tensor, Tensor]:
    """The simplex weights `(..., M)` with the least loss, and whether each set was proven optimal `(...)`.

    `candidates` are held-out forecasts `(..., n, M)`, or if `per_level` `(..., T, n, M)`. The `options` give
    the loss and the bags. No gradient is needed, so the solver is called without building a layer for it.
    """
    solved = fit_weights(check_data(candidates, y, weight, "auto"), options, per_level, direct=True)
    return solved["weights"], solved["converged"]


def calibrating_distance(errors: Tensor, width: Tensor, weight: Tensor, tau: float, p: int) -> Tensor:
    """How many widths `(...)` a forecast with these errors `(..., n)` must move to stand at its level."""
    return location(torch.where(width > 0, errors / width, 0), weight, tau, p)


def uncrossed(forecasts: Tensor, levels: Sequence[float]) -> Tensor:
    """`(T, ...)` with each row's forecasts rising with the level, in whatever order the levels stand."""
    if len(levels) == 1:
        return forecasts
    rising = sorted(range(len(levels)), key=lambda place: levels[place])
    ranks = [rising.index(place) for place in range(len(levels))]
    ordered = forecasts.sort(0).values
    return ordered if ranks == list(range(len(levels))) else ordered[ranks]


def between_levels(forecasts: Tensor, levels: Sequence[float], wanted: Tensor) -> Tensor:
    """Forecasts `(..., W)` at the `wanted` levels `(..., W)`, from those `(..., T)` at the fitted `levels`.

    They are joined by straight lines against the levels' normal quantiles, which is exact for normal errors.
    """
    rising = sorted(set(levels))
    low, high = rising[0] * (1 - LEVEL_ROUNDING), rising[-1] * (1 + LEVEL_ROUNDING)
    if not is_traced() and (outside := wanted[~((wanted >= low) & (wanted <= high))]).numel():
        fitted = (
            f"the level {rising[0]:g}" if len(rising) == 1 else f"levels from {rising[0]:g} to {rising[-1]:g}"
        )
        raise ValueError(
            f"the level {float(outside[0]):g} is outside what was fitted, {fitted}: fit with "
            + advice("--tau all", 'tau="all"')
            + " for any level from 0.01 to 0.99, or with a list of levels that reaches this one"
        )
    forecasts = forecasts[..., [levels.index(level) for level in rising]]
    shape = (*forecasts.shape[:-1], wanted.shape[-1])
    if len(rising) == 1:
        return forecasts.expand(shape)
    knots = normal_quantile(forecasts.new_tensor(rising))
    position = normal_quantile(wanted.to(forecasts)).clamp(knots[0], knots[-1]).expand(shape).contiguous()
    above = count_below(knots, position).clamp(1, len(rising) - 1)
    share = (position - knots[above - 1]) / (knots[above] - knots[above - 1])
    return forecasts.gather(-1, above - 1).lerp(forecasts.gather(-1, above), share)
