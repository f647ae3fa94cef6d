"""The small linear systems of the backward pass. Unknowns that are not `used` get 0."""

import torch
from torch import Tensor

from .._solvers.problem import FLAT


def _padded(matrix: Tensor, used: Tensor) -> Tensor:
    identity = torch.eye(used.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.where(used[:, :, None] & used[:, None, :], matrix, identity)


def solve_square(matrix: Tensor, vector: Tensor, used: Tensor) -> Tensor:
    """`matrix @ x = vector` for a basis. One that is singular belongs to an unconverged fit, and gives 0."""
    solution, failed = torch.linalg.solve_ex(_padded(matrix, used), (vector * used)[..., None])
    return torch.where(failed[:, None] == 0, solution[..., 0], 0)


def solve_hessian(hessian: Tensor, vector: Tensor, used: Tensor) -> Tensor:
    """`hessian @ x = vector`, with no movement along directions in which the loss is flat."""
    hessian, vector = _padded(hessian, used), (vector * used)[..., None]
    diagonal = hessian.diagonal(dim1=-2, dim2=-1)
    factor, failed = torch.linalg.cholesky_ex(hessian)
    half = torch.linalg.solve_triangular(factor, vector, upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    flat = ((failed != 0) | (factor.diagonal(dim1=-2, dim2=-1).square() < FLAT * diagonal).any(-1)).nonzero()[
        :, 0
    ]
    if len(flat):
        unit = torch.where(diagonal[flat] > 0, diagonal[flat].rsqrt(), 0)[..., None]
        inverse = torch.linalg.pinv(unit * hessian[flat] * unit.mT, atol=FLAT, hermitian=True)
        solution[flat] = unit * (inverse @ (unit * vector[flat]))
    return solution[..., 0]
