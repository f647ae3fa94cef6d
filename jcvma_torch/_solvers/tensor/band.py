"""Exact quantile fits that work on the rows near a rough fit alone (Portnoy and Koenker, 1997).

Rows outside this *band* are taken to stay on their side of the fit, which makes their loss linear. If they
all do, the band's optimum is the optimum. A fit for which they do not is solved again on a wider band.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..problem import INTERPOLATED, Program
from .batched import combine, dot
from .interior_point import approach_optimum
from .penalised import penalised_quantile
from .primal_dual import ABSENT, FAR, Guess, rough_fit
from .regressions import Regressions, listed
from .simplex import FREE, break_ties, nearest_rows, solve_program

# A band has this many rows for each undecided row or column, and the square root of all rows besides.
ROWS_EACH = 1.5
# Each band that fails is followed by one this many times as wide, so all failures cost less than the last.
WIDENING = 4
# From this many columns the interior point's few matrix products cost less than the pivots that they save.
INTERIOR_COLUMNS = 128
# A band gets this many steps and one for each column. One that needs more lacks rows, and may never end.
BAND_STEPS = 16
# On designs of this many floats in all, a step costs its calls and not its arithmetic: no band repays a risk.
FEW_FLOATS = 2**18


class ExactFit(NamedTuple):
    coef: Tensor  # (G, S, k)
    row: Tensor  # (G, S, k): as `FitSolution.basis`, for the used columns
    converged: Tensor  # (G, S)


def _band_program(fits: Regressions, start: Tensor, side: Tensor, band: Tensor) -> Program:
    """The rows of the `band` `(G, S, m)`, and a last row whose loss has the slope of all the others'.

    That row lies far above the `start`, and so also bounds a program that would have no optimum.
    """
    designs, k, n = fits.q.shape
    nudged, level = break_ties(fits.y, fits.tau)
    scores = (level + side.clamp(max=0)).mul_(fits.weight).scatter_(-1, band, 0.0)
    slope = fits.project(scores).flatten(0, 1)
    size = torch.linalg.vector_norm(slope, dim=-1, keepdim=True)
    summary = slope / size.clamp(min=1e-300)
    height = dot(summary, start) + FAR

    def in_band(values: Tensor, last: Tensor) -> Tensor:
        return torch.cat([values.expand_as(side).gather(-1, band).flatten(0, 1), last], 1)

    first_rows = n * torch.arange(designs, device=band.device)[:, None, None]
    rows = fits.q.mT.flatten(0, 1).index_select(0, (pad(band, (0, 1)) + first_rows).flatten())
    rows, used = rows.view(len(start), -1, k), fits.used.flatten(0, 1)
    rows[:, -1] = summary
    return Program(
        q=rows.mul_(used[:, None].to(rows.dtype)).mT,
        y=in_band(fits.y, height),
        weight=in_band(fits.weight, 2 * size),
        nudged=in_band(nudged, height),
        level=in_band(level, torch.full_like(size, 0.5)),
        used=used,
    )


def _solve_band(
    fits: Regressions, program: Program, start: Tensor, limit: int, trusted: bool
) -> tuple[Tensor, ...]:
    """The coefficients, their rows as places in the band, and whether they are optimal for the program."""
    if fits.penalised:
        both_used = fits.used[..., None] & fits.used[..., None, :]
        penalty = fits.penalty[:, None] * both_used
        return penalised_quantile(program, penalty.flatten(0, 1), start, limit)
    if trusted and start.shape[1] < INTERIOR_COLUMNS:  # the band is in order of nearness already
        row = torch.where(program.used, program.used.cumsum(1) - 1, FREE)
    else:
        start, distance = approach_optimum(program, None, start, limit)
        row = nearest_rows(program, distance)
    coef, row, _, converged = solve_program(program, start, row, limit)
    return coef, row, converged


def _stayed_outside(fits: Regressions, coef: Tensor, side: Tensor, band: Tensor) -> Tensor:
    """`(G, S)`: whether every row outside the band is clearly on its side of the fit.

    A row that ties with the fit counts as crossed, since the tie must be broken as it would be on all rows.
    """
    residual = fits._replace(y=torch.where(fits.weight > 0, fits.y, ABSENT)).residual(coef)
    clearance = residual.mul_(side).scatter_(-1, band, torch.inf).amin(-1)
    return clearance > INTERPOLATED * (1 + coef.abs().sum(-1))


def _solve_near(fits: Regressions, guess: Guess, width: int, limit: int, trusted: bool) -> ExactFit:
    """Solve on a band of `width` rows. The guess is `trusted` until one of its bands has failed."""
    _, k, n = fits.q.shape
    width = n if 2 * width > n else width
    side, band = guess.margin.sign(), guess.margin.abs().topk(width, largest=False).indices
    start = guess.coef.flatten(0, 1)
    program = _band_program(fits, start, side, band)
    steps = limit if width == n else min(limit, BAND_STEPS + k)
    coef, place, converged = _solve_band(fits, program, start, steps, trusted)
    row = pad(band.flatten(0, 1), (0, 2), value=n).gather(1, place.clamp(min=0))
    found = ExactFit(*(field.unflatten(0, side.shape[:2]) for field in (coef, row, converged)))
    if width == n:
        return found

    unbounded = program.y[:, -1] - combine(program.q[..., -1:], coef)[:, 0] < FAR / 2
    proven = converged & ~unbounded & _stayed_outside(fits, found.coef, side, band).flatten()
    failed = (~proven).nonzero()[:, 0]
    # Each fit now needs a copy of its design, and those copies may take no more room than the residuals.
    at_once = max(len(start) // k, len(fits.q), FEW_FLOATS // (k * n))
    for index in failed.split(at_once) if len(failed) else ():
        own = Guess(*(listed(field, index) for field in guess))
        wider = n if len(index) * k * n <= FEW_FLOATS else WIDENING * width
        again = _solve_near(fits.alone(index), own, wider, limit, trusted=False)
        for whole, part in zip((coef, row, converged), again, strict=True):
            whole.index_copy_(0, index, part[:, 0])
    return found


def solve_quantile(fits: Regressions, limit: int) -> ExactFit:
    _, k, n = fits.q.shape
    guess = rough_fit(fits, limit)
    undecided = float(guess.undecided.nan_to_num(n).mean())
    needed = undecided if fits.penalised else max(undecided, k)
    return _solve_near(fits, guess, math.ceil(ROWS_EACH * needed + math.sqrt(n)), limit, trusted=True)
