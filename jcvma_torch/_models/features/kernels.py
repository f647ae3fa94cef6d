"""Kernels between rows and centres, whose columns have been scaled by how much each should count."""

import torch
from torch import Tensor

from ..._core.inputs import NO_FLOAT64

# Added to squared distances: the rough kernel then has a derivative at 0, and rounding there does no harm.
SOFTENING = 1e-4
# Added to the diagonal of the centres' kernel, so that nearly equal centres can be factored in float32.
JITTER = 1e-4


def squared_distances(rows: Tensor, centres: Tensor, softening: float = SOFTENING) -> Tensor:
    """`(..., n, m)`, each raised by `softening`."""
    squares = (rows @ (-2 * centres.mT)).add_(centres.square().sum(-1)[..., None, :] + softening)
    return squares.add_(rows.square().sum(-1, keepdim=True)).clamp_(min=softening)


def matern(rows: Tensor, centres: Tensor, rough: bool, softening: float = SOFTENING) -> Tensor:
    """Matérn's kernel `(..., n, m)`, of order 1/2 if `rough` and else 3/2."""
    distance = squared_distances(rows, centres, softening).sqrt_()
    decay = distance.neg().exp_()
    return decay if rough else decay.addcmul(distance, decay)


def centres_factor(centres: Tensor, rough: bool) -> Tensor:
    """The upper Cholesky factor of the centres' Matérn kernel, which `nystrom` divides by."""
    precise = centres if centres.device.type in NO_FLOAT64 else centres.double()
    return jittered_factor(matern(precise, precise, rough)).to(centres.dtype)


def jittered_factor(kernel: Tensor) -> Tensor:
    jitter = JITTER * torch.eye(len(kernel), dtype=kernel.dtype, device=kernel.device)
    return torch.linalg.cholesky(kernel + jitter, upper=True)


def nystrom(kernel: Tensor, factor: Tensor) -> Tensor:
    """From the kernel `(..., n, m)` of rows and centres, features with about the rows' own kernel.

    The method is that of Williams and Seeger (2001).
    """
    return torch.linalg.solve_triangular(factor, kernel, upper=True, left=False)
