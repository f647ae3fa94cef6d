"""The constrained LP, as a quantile regression in which crossing a constraint outweighs all the data."""

import torch
from torch import Tensor

from ..problem import PENALTY, Engine, Program
from ..tensor.simplex import FREE, break_ties, solve_program
from .frame import Frame


def solve_quantile(
    frame: Frame, engine: Engine, limit: int, keep_nudges: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The coefficients, the rows `(B, n)` that they interpolate, and whether they are proven optimal.

    Where candidates differ by no more than the responses are nudged, the optimal basis can be far outside the
    constraints for the true responses. `keep_nudges` `(B,)` marks the problems that must do without them.
    """
    _, k, n = frame.q.shape
    nudged, level = break_ties(frame.y, frame.tau)
    program = Program(
        q=torch.cat([frame.q, frame.normals], 2),
        y=torch.cat([torch.where(keep_nudges[:, None], nudged, frame.y), frame.slack], 1),
        weight=torch.cat([frame.weight, torch.full_like(frame.slack, PENALTY * n)], 1),
        nudged=torch.cat([nudged, frame.eased], 1),
        level=torch.cat([level, torch.zeros_like(frame.slack)], 1),
        used=torch.ones_like(frame.unit, dtype=torch.bool),
    )
    start = torch.where(frame.eased[:, :k] == 0, n + torch.arange(k, device=level.device), FREE)
    if engine.shortcuts:
        coef, row, converged = engine.shortcuts.solve_program(program, start, limit)
    else:
        coef, row, _, converged = solve_program(program, torch.zeros_like(frame.unit), start, limit)
    row = torch.where(row == FREE, n, row)
    in_basis = torch.zeros_like(program.y, dtype=torch.bool).scatter_(1, row, True)
    return coef, in_basis[:, :n], converged
