"""The arrays of a version 2 model as parts. The numbers here are that release's, and must never change."""

import torch
from torch import Tensor

from ..averaging import Bounds
from .blend import Blend
from .clock import DAY, WEEK, YEAR, Step
from .fitted import FittedSeries
from .forecaster import SeriesForecaster
from .kalman import BASELINE, Dynamics
from .members.regression import Regressions
from .scales import Scales
from .terms import EVERY_DAY, Terms

# The level's drift, the swing's variance, and the slope's variance, drift and share kept.
_PATHS = [
    (0.003, 0.0, 0.0, 0.0, 1.0),
    (0.05, 3.0, 0.0, 0.0, 1.0),
    (10.0, 0.0, 0.0, 0.0, 1.0),
    (0.01, 3.0, 0.1, 1e-5, 1.0),
    (0.3, 0.0, 0.1, 1e-5, 1.0),
    (10.0, 0.0, 0.1, 1e-5, 1.0),
    (0.1, 0.0, 0.1, 0.01, 0.9),
    (10.0, 0.0, 0.3, 0.1, 0.9),
]
# The same, and then the seasons' drift.
_RECIPES = [(*path, drift) for path in _PATHS for drift in (0.03, 0.4)]
_RECIPES += [(*_PATHS[0], 0.0), (*_PATHS[5], 0.0), (1.0, 0.0, 1e2, 0.0, 1.0, 0.0)]


def from_version_2(
    arrays: dict[str, Tensor], step: Step, levels: list[float], bounds: Bounds
) -> SeriesForecaster:
    """`arrays` are the model file's entries, by their names there."""
    coef, curved = arrays["coef"], arrays["curved"].nonzero()[:, 0].tolist()
    regressions = Regressions(
        dynamics=_dynamics(step),
        scales=Scales(ceiling=20.0, size_share=0.3),
        baseline=coef[..., :BASELINE],
        coef=coef[..., BASELINE:],
    )
    blend = Blend(
        spread=arrays["spread"],
        weights=arrays["series_weights"].transpose(0, 1),
        distance=arrays["reach"].T,
        correction=arrays["correction"].T,
        bounds=coef.new_tensor(bounds).expand(len(coef), 2),
    )
    terms = Terms(
        waves=tuple(_waves(step)), curved=tuple(curved), centre=arrays["centre"], unit=arrays["unit"]
    )
    fitted = FittedSeries(terms=terms, history=arrays["history"].T, members=[regressions], blend=blend)
    return SeriesForecaster(levels=tuple(levels), fitted=fitted, constants=arrays["constants"])


def _waves(step: Step) -> list[tuple[int, int, int]]:
    if step.per_cycle[DAY] <= 1:
        waves = [(YEAR, 12, EVERY_DAY), (WEEK, 3, EVERY_DAY)]
    else:
        waves = [(YEAR, 3, EVERY_DAY), (WEEK, 6, EVERY_DAY), (DAY, 12, EVERY_DAY)]
        waves += [(DAY, 4, weekday) for weekday in range(7)]
    return [(cycle, min(most, int(step.per_cycle[cycle] / 2)), weekday) for cycle, most, weekday in waves]


def _dynamics(step: Step) -> Dynamics:
    level, swing, slope, bend, kept, seasonal = torch.tensor(_RECIPES, dtype=torch.float64).T
    pace = min(1.0, 12 / step.per_cycle[YEAR]) ** 0.37
    fade, level = 0.8 ** min(1.0, 3 * pace), level * pace**1.5
    renewal = swing * (1 - fade**2)
    noise = 1 + level + renewal
    return Dynamics.settled(
        variance=torch.stack([1e5 * noise, slope * pace**4 * noise, swing], 1),
        kept=torch.stack([kept**pace, torch.full_like(kept, fade)], 1),
        drift=torch.stack([level, bend * pace**6 * noise, renewal], 1),
        seasonal_drift=seasonal * noise,
        season=step.season,
        steps=50,
    )
