"""How much each column counts in a kernel's distance, by gradient steps on the marginal likelihood.

Each step looks at a few rows (Chen et al., 2020): by turns a random set, which shows the broad shape, and
a row's neighbours, which show the fine one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._api.features import distances
from ..evidence import factor

STEPS, STEP_ROWS = 10, 512
# The first steps change a logarithm by up to this much, and the last by a third of it.
STEP_SIZE = 0.5
# The curvature of the prior that holds each logarithm near its start. The overall scale and the two
# variances are held by only this share of it.
PRIOR, LOOSE = 1.2, 0.2
# Adam's rates of forgetting, and a gradient that is too small to act on.
MOMENTUM, MEMORY, FAINT = 0.5, 0.8, 0.5


class Settings(NamedTuple):
    scale: Tensor  # for each part, and last for the kernel's `lead`
    bumps: float  # the variance of the kernel, in units of the noise
    terms: float  # the factor on the additive fit's variances
    centres: int = 0  # how many rows carry a bump; 0 for all


def _gradient(points: Tensor, linear: Tensor, z: Tensor, noise: Tensor, bumps: float, rough: bool) -> Tensor:
    """In the logarithms of each input's scale and of the two variances. The noise's level is profiled out."""
    distance = distances(points, points)
    decay = distance.neg().exp_()
    kernel, slope = (decay, decay / distance) if rough else (decay.addcmul(distance, decay), decay)
    covariance = linear.add(kernel, alpha=bumps).add_(bumps + 1)  # the constant stands for the intercept
    covariance.diagonal().add_(noise)
    inverse = torch.cholesky_inverse(factor(covariance, torch.finfo(z.dtype).eps)).mT
    solved = inverse @ z
    surprise = inverse.addr_(solved, solved, beta=-1, alpha=len(z) / max(float(solved @ z), 1e-20))
    variances = torch.stack(
        [bumps * surprise.flatten() @ kernel.flatten(), surprise.flatten() @ linear.flatten()]
    )
    pull = surprise.mul_(slope)
    return torch.cat(
        [bumps * ((points * (pull @ points)).sum(0) - pull.sum(1) @ points.square()), variances / 2]
    )


def learn(
    start: Settings, inputs: Tensor, part: Tensor, terms: Tensor, z: Tensor, noise: Tensor, rough: bool
) -> Settings:
    """From rows in random order, all float32. `terms` are scaled to a variance of 1 for each coefficient."""
    first = torch.cat([start.scale, torch.tensor(start[1:3])]).log().float()
    logs, parts = first.clone(), len(start.scale)
    group, n = torch.cat([part, torch.arange(parts, parts + 2)]), len(z)
    mean, square = torch.zeros(2, len(logs))
    for step in range(STEPS):
        scale, (bumps, linear) = logs[part].exp(), logs[parts:].exp().tolist()
        rows = (torch.arange(min(n, STEP_ROWS)) + step // (1 + (n > 2 * STEP_ROWS)) * STEP_ROWS) % n
        if step % 2 and n > 2 * STEP_ROWS:
            away = (inputs - inputs[rows[0]]).square_() @ scale.square()
            rows = away.topk(2 * STEP_ROWS, largest=False).indices[::2]
        own = terms[rows]
        found = _gradient(inputs[rows] * scale, (linear * own) @ own.T, z[rows], noise[rows], bumps, rough)
        moved = logs - first
        moved[:parts] -= (1 - LOOSE) * moved[:parts].mean()
        moved[parts:] *= LOOSE
        gradient = (-PRIOR * moved).index_add_(
            0, group, found.nan_to_num(0, 0, 0), alpha=(n / len(rows)) ** 0.5
        )
        mean, square = gradient.lerp(mean, MOMENTUM), gradient.square().lerp(square, MEMORY)
        size = (square / (1 - MEMORY ** (step + 1))).sqrt() + FAINT
        logs += STEP_SIZE * (1 - step / STEPS / 1.5) * mean / (1 - MOMENTUM ** (step + 1)) / size
    return Settings(logs[:parts].double().exp(), *logs[parts:].exp().tolist())
