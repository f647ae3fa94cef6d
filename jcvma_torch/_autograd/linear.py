"""The small linear systems of the backward pass. Unknowns that are not `used` get 0."""

import torch
from torch import Tensor

from .._core.whitening import qr_triangle

# A column whose remainder is below this share of its length has no curvature of its own.
FLAT = 1e-12


def solve_square(matrix: Tensor, vector: Tensor, used: Tensor) -> Tensor:
    """`matrix @ x = vector` for a basis. One that is singular belongs to an unconverged fit, and gives 0."""
    identity = torch.eye(used.shape[-1], dtype=matrix.dtype, device=matrix.device)
    padded = torch.where(used[:, :, None] & used[:, None, :], matrix, identity)
    solution, failed = torch.linalg.solve_ex(padded, (vector * used)[..., None])
    return torch.where(failed[:, None] == 0, solution[..., 0], 0)


def solve_held(rows: Tensor, ridge: Tensor, vectors: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """`diag(ridge) @ x + rows.T @ z = vector` with `rows @ x = 0`, for each of `vectors` `(P, k, count)`.

    A row of zeros gets `z = 0`. A singular system belongs to an unconverged fit, and gives 0.
    """
    rows = rows * used[:, None]
    diagonal, spare = (torch.diag_embed(each) for each in (ridge + ~used, (~rows.any(-1)).to(rows.dtype)))
    system = torch.cat([torch.cat([diagonal, rows.mT], 2), torch.cat([rows, spare], 2)], 1)
    solution, failed = torch.linalg.solve_ex(system, torch.cat([vectors * used[..., None], 0 * vectors], 1))
    x, z = torch.where(failed[:, None, None] == 0, solution, 0).chunk(2, 1)
    return x, z


def solve_hessian(
    design: Tensor, curvature: Tensor, vector: Tensor, used: Tensor, ridge: Tensor | float = 0.0
) -> Tensor:
    """`(design.T @ diag(curvature) @ design + diag(ridge)) @ x = vector`, with 0 where the loss is flat.

    The Hessian is never formed, since that would lose columns that the fit could tell apart.
    """
    root = design * curvature.sqrt()[..., None] * used[:, None]
    root = torch.cat([root, torch.diag_embed(((~used).to(root.dtype) + ridge).sqrt())], 1)
    triangle, vector = qr_triangle(root), (vector * used)[..., None]
    half = torch.linalg.solve_triangular(triangle.mT, vector, upper=False)
    solution = torch.linalg.solve_triangular(triangle, half, upper=True)
    length = torch.linalg.vector_norm(triangle, dim=1)
    flat = (triangle.diagonal(dim1=1, dim2=2).abs() <= FLAT * length).any(1).nonzero()[:, 0]
    if len(flat):
        unit = torch.where(length[flat] > 0, 1 / length[flat], 0)[..., None]
        inverse = unit * torch.linalg.pinv(triangle[flat] * unit.mT, atol=FLAT)
        solution[flat] = inverse @ (inverse.mT @ vector[flat])
    return solution[..., 0]
