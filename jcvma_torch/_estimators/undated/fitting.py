"""From a sample to the fitted average: the members, their candidates, the weights and the calibration."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._averaging.pipeline import fit_weights
from ..._core.inputs import check_data
from ..._models.averaging import location
from .families import FAMILIES
from .families.additive import best_transform
from .forecaster import Forecaster
from .member import Family
from .sample import Sample
from .shapes import Shapes


class Validation(NamedTuple):
    """Over the rows `sample.tested`."""

    candidates: Tensor  # (T, n, M)
    average: Tensor  # (T, n): each row by the weights and the calibration of the other folds
    linear: Tensor | None  # the same, of the straight candidates alone
    converged: bool


def _weigh(
    sample: Sample, candidates: Tensor, width: Tensor, limits: tuple[float, float], direct: bool = False
) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The weights `(T, M)`, the shifts `(T,)` that calibrate them, the held-out average, and success."""
    y, by_fold, options = sample.y[sample.tested], sample.later_weights(), sample.options
    solved = fit_weights(check_data(candidates, y, by_fold, "auto"), options, per_level=True, direct=direct)
    averages = (candidates @ solved["weights"].permute(1, 2, 0)).mT  # (T, fits, n)
    shifts = torch.stack(
        [
            location((y - average) / width, by_fold, tau, options.p)
            for tau, average in zip(np.ravel(options.tau).tolist(), averages, strict=True)
        ]
    )
    own_fit = (1 + sample.later_labels).expand(len(shifts), 1, -1)
    held_out = (averages + shifts[..., None] * width).gather(1, own_fit)[:, 0].clamp(*limits)
    return solved["weights"][0], shifts[:, 0], held_out, bool(solved["converged"].all())


def fit_forecaster(
    sample: Sample, families: list[Family], limits: tuple[float, float]
) -> tuple[Forecaster, Validation]:
    found = [each for family in families for each in family(sample)] or FAMILIES["nested"](sample)
    found.sort(key=lambda each: not each[0].labels)
    members, levelled = (
        [member for member, _ in found],
        [held_out for member, held_out in found if member.labels],
    )
    shapes, width, converged = None, torch.ones_like(sample.y[sample.tested]), True
    if middles := [held_out for member, held_out in found if not member.labels]:
        shapes, shaped, width, converged = Shapes.fit(sample, best_transform(sample), torch.stack(middles))
        levelled.append(shaped)
    candidates = torch.cat(levelled, 1).clamp(*limits).mT

    weights, shifts, average, settled = _weigh(sample, candidates, width, limits)
    centres = max((len(member.kernel.heights) for member in members if member.kernel), default=0)
    forecaster = Forecaster(
        sample.basis, members, shapes, sample.table[:centres].clone(), weights, shifts, limits
    )
    linear = None
    if any(forecaster.straight):
        linear = _weigh(
            sample, candidates[..., forecaster.straight], torch.ones_like(width), limits, direct=True
        )[2]
    converged = converged and settled and all(member.converged for member in members)
    return forecaster, Validation(candidates, average, linear, converged)
