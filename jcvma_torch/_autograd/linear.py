"""The small linear systems of the backward pass. Unknowns that are not `used` get 0."""

import torch
from torch import Tensor

from .._core.whitening import qr_triangle

# A column whose remainder is below this share of its length has no curvature of its own.
FLAT = 1e-12


def solve_vertex(rows: Tensor, along: Tensor, rise: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """`rows @ x = rise` and `rows.T @ z = along`, for a basis. A singular one is unconverged, and gives 0."""
    identity = torch.eye(used.shape[-1], dtype=rows.dtype, device=rows.device)
    padded = torch.where(used[:, :, None] & used[:, None, :], rows, identity)

    def solve(matrix: Tensor, vector: Tensor) -> Tensor:
        solution, failed = torch.linalg.solve_ex(matrix, (vector * used)[..., None])
        return torch.where(failed[:, None] == 0, solution[..., 0], 0)

    return solve(padded, rise) if rise.any() else rise, solve(padded.mT, along)


def solve_held(
    rows: Tensor, along: Tensor, rise: Tensor, used: Tensor, ridge: Tensor
) -> tuple[Tensor, Tensor]:
    """`rows @ x = rise` and `diag(ridge) @ x + rows.T @ z = along`.

    A row of zeros gets `z = 0`. A singular system belongs to an unconverged fit, and gives 0.
    """
    rows = rows * used[:, None]
    is_spare = ~rows.any(-1)
    top = torch.cat([torch.diag_embed(ridge + ~used), rows.mT], 2)
    bottom = torch.cat([rows, torch.diag_embed(is_spare.to(rows.dtype))], 2)
    vector = torch.cat([along * used, rise * ~is_spare], 1)
    solution, failed = torch.linalg.solve_ex(torch.cat([top, bottom], 1), vector[..., None])
    x, z = torch.where(failed[:, None] == 0, solution[..., 0], 0).chunk(2, 1)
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
