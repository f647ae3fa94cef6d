"""The entries of a version 2 model file or pickle, which held the forecaster's arrays as lists."""

from typing import Any

import torch

from ..._models.series.clock import Step
from ..._models.series.forecaster import SeriesForecaster
from ..._models.series.version2 import from_version_2
from ..model import limits_from, numbers

_CANDIDATES = 38


def forecaster_in(document: dict[str, Any], step: Step, levels: list[float], terms: int) -> SeriesForecaster:
    T, S, M = len(levels), len(document["coef"]), _CANDIDATES
    shapes: dict[str, tuple[int | None, ...]] = {
        "constants": (T, len(document["keys"]) - S + 1),
        "curved": (terms,),
        **dict.fromkeys(["centre", "unit"], (S, terms)),
        "coef": (S, M, None),
        "history": (3, S),
        "spread": (S, M),
        "series_weights": (T, S, M),
        **dict.fromkeys(["reach", "correction"], (T, S)),
    }
    arrays = {name: torch.from_numpy(numbers(document, name, *shape)) for name, shape in shapes.items()}
    return from_version_2(arrays, step, levels, limits_from(document["limits"]))
