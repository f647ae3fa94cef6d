"""How much each column counts in a kernel's distance, by gradient steps on the marginal likelihood.

As in `KernelFeatures`, the logarithms of the scales are parameters, and autograd differentiates the kernel.
Each step looks at a few rows (Chen et al., 2020): by turns a random set, which shows the broad shape, and
a row's neighbours, which show the fine one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...features.kernels import matern
from ..adam import Adam
from ..ridge import factor

# A step costs the cube of its rows, and few are needed from a start at the additive fit's relevances.
STEPS, STEP_ROWS = 10, 512
# If one step sees all rows, its gradient has no noise, and fewer steps do.
EXACT_STEPS = 7
# The first steps change a logarithm by up to this much, and the last by a third of it.
FIRST_STEP, STEP_DECLINE = 0.5, 2 / 3
# The curvature of the prior that holds each logarithm near its start. The overall scale and the two
# variances, which every row informs, are held by only this share of it.
PRIOR, LOOSE_SHARE = 1.2, 0.2
# Adam forgets quickly, as there are so few steps, and hardly acts on a gradient below its epsilon.
ADAM_BETAS, ADAM_EPSILON = (0.5, 0.8), 0.5


class Hyperparameters(NamedTuple):
    scale: Tensor  # for each column, and last for the additive fit's prediction
    signal_variance: float  # of the kernel, in units of the noise
    terms_variance: float  # the factor on the additive fit's prior variances


class Observations(NamedTuple):
    """Rows in random order, in float32."""

    inputs: Tensor  # (n, inputs)
    terms: Tensor  # scaled so that each coefficient has a prior variance of 1
    z: Tensor  # (n, targets), centred
    noise: Tensor  # each row's variance, up to a factor


def learn(
    start: Hyperparameters, given: Observations, column: Tensor, rough: bool, step_rows: int = STEP_ROWS
) -> Hyperparameters:
    """`column` says which of the scales each input takes."""
    variances = start.scale.new_tensor([start.signal_variance, start.terms_variance])
    first = torch.cat([start.scale, variances]).log().float()
    scales = len(start.scale)
    logs = first.clone().requires_grad_()
    optimiser = Adam([logs], ADAM_BETAS, ADAM_EPSILON)
    steps = EXACT_STEPS if len(given.z) <= step_rows else STEPS
    for step in range(steps):
        rows = _rows_of_step(step, given.inputs, logs[column].exp(), step_rows)
        with torch.enable_grad():
            surrogate = _surrogate(logs, Observations(*(each[rows] for each in given)), column, rough)
        gradient = torch.autograd.grad(surrogate, logs)[0].nan_to_num(0, 0, 0)
        # These rows stand for all, but in full they would overrule the prior on the strength of few.
        gradient *= (len(given.z) / len(rows)) ** 0.5
        moved = logs - first
        moved[:scales] -= (1 - LOOSE_SHARE) * moved[:scales].mean()
        moved[scales:] *= LOOSE_SHARE
        optimiser.descend([gradient + PRIOR * moved], FIRST_STEP * (1 - STEP_DECLINE * step / steps))
    return Hyperparameters(logs[:scales].double().exp(), *logs[scales:].exp().tolist())


def _rows_of_step(step: int, inputs: Tensor, scale: Tensor, step_rows: int) -> Tensor:
    n = len(inputs)
    has_neighbourhoods = n > 2 * step_rows
    turn = step // 2 if has_neighbourhoods else step
    rows = (turn * step_rows + torch.arange(min(n, step_rows))) % n
    if has_neighbourhoods and step % 2 == 1:
        squared_distance = (inputs - inputs[rows[0]]).square_() @ scale.square()
        return squared_distance.topk(2 * step_rows, largest=False).indices[::2]
    return rows


def _surrogate(logs: Tensor, given: Observations, column: Tensor, rough: bool) -> Tensor:
    """A number with the gradient of minus the log likelihood, in which the noise's level is profiled out.

    That gradient is half the sum of the covariance's own, weighted by `inverse - solved solved' / noise`
    (Rasmussen and Williams, 2006, equation 5.9). So autograd need not pass through a factorisation.
    Of several targets it is the mean.
    """
    points = given.inputs * logs[column].exp()
    (signal_variance, terms_variance) = logs[-2:].exp()
    kernel = matern(points, points, rough)
    terms_kernel = given.terms @ given.terms.T
    with torch.no_grad():
        covariance = (terms_variance * terms_kernel).addcmul_(kernel, signal_variance)
        covariance.add_(signal_variance + 1).diagonal().add_(given.noise)  # the constant is the intercept
        inverse = torch.cholesky_inverse(factor(covariance, torch.finfo(covariance.dtype).eps)).mT
        solved = inverse @ given.z
        noise_level = (solved * given.z).mean(0).clamp(min=1e-20)
        weights = inverse.addmm_(solved / noise_level, solved.T, alpha=-1 / len(noise_level)).flatten()
    return (
        signal_variance * (weights @ kernel.flatten()) + terms_variance * (weights @ terms_kernel.flatten())
    ) / 2
