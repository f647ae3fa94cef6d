"""Orthonormal columns for a batch of designs, with the rank settled for each."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# A column is dropped when the part of it that earlier columns do not explain is below this share of
# its spread. NIST's Filip problem, which float64 can still solve, leaves 5e-8.
RANK_TOLERANCE = 1e-9
# It is also dropped when that part is within this many roundings of the columns that it is made from.
RANK_ROUNDINGS = 2.0
# A Gram matrix squares the condition number. Up to this one, the result is still orthonormal to 1e-12.
WELL_CONDITIONED = 100.0
# On CUDA, torch factors a batch of matrices in one call only up to this many rows, and else one by one.
BATCHED_QR_ROWS = 256


class Whitened(NamedTuple):
    q: Tensor  # (B, k, n): the columns, as rows; weighted mean square 1, or zero if dropped
    recipe: Tensor  # (B, k, k): q = recipe @ columns
    kept: Tensor  # (B, k)


def qr_triangle(matrices: Tensor) -> Tensor:
    """R of the QR factors of `(B, n, k)`, up to the signs of its rows, from those of short blocks of rows."""
    n, k = matrices.shape[1:]
    if n <= BATCHED_QR_ROWS or 2 * k > BATCHED_QR_ROWS:  # blocks this wide would hardly shrink
        return torch.linalg.qr(matrices, mode="r").R
    blocks = -(-n // BATCHED_QR_ROWS)
    padded = torch.nn.functional.pad(matrices, (0, 0, 0, -n % blocks))
    triangles = torch.linalg.qr(padded.unflatten(1, (blocks, -1)), mode="r").R
    return qr_triangle(triangles.flatten(1, 2))


def whiten(
    columns: Tensor, share: Tensor, intercept: bool, precision: Tensor | float, ridge: Tensor | None = None
) -> Whitened:
    """Gram-Schmidt on `columns` `(B, k, n)` under row weights `share` `(B, n)` that sum to 1.

    `precision` is the columns' relative rounding, and broadcasts to `(B, k)`.
    With `intercept`, the first column is all ones. Rows of weight zero come out as zeros. A `ridge` `(B, k)`
    adds to each column's mean square, so that the columns and a penalty on them are orthonormal together.
    """
    present = (share > 0)[:, None].to(columns.dtype)
    columns = columns * present
    peak = columns.amax(-1, keepdim=True).maximum(-columns.amin(-1, keepdim=True)).clamp(min=1e-300)
    peak = peak if ridge is None else peak.maximum(ridge.sqrt()[..., None])
    unit = peak.log2().floor().neg().exp2()  # a power of two, which causes no rounding
    columns *= unit
    start = torch.diag_embed(unit[..., 0])
    centre = torch.zeros_like(unit)
    if intercept:
        centre[:, 1:] = columns[:, 1:] @ share[..., None]
        columns.addcmul_(centre, present, value=-1)
        start[:, :, :1] -= centre

    rows, extra = columns * share.sqrt()[:, None], None if ridge is None else ridge.sqrt() * unit[..., 0]
    spread = torch.linalg.vector_norm(rows, dim=-1)
    spread = spread if extra is None else torch.hypot(spread, extra)
    rounding = RANK_ROUNDINGS * precision * torch.hypot(spread, centre[..., 0])
    mixing, kept = _by_cholesky(rows, spread, rounding), spread > 0
    if mixing is None:
        rows = rows if extra is None else torch.cat([rows, torch.diag_embed(extra)], 2)
        # The triangle has the columns' lengths and angles, so the rest is independent of the number of rows.
        mixing, kept = _gram_schmidt(qr_triangle(rows.mT).mT, RANK_TOLERANCE * spread, rounding)
    if intercept:
        mixing[:, 0, 0] = 1  # as it is but for rounding
    return Whitened(mixing @ columns, mixing @ start, kept)


def _by_cholesky(rows: Tensor, spread: Tensor, rounding: Tensor) -> Tensor | None:
    """As `_gram_schmidt`, from the Gram matrix; None unless all columns but zeros are clearly independent."""
    gram = rows @ rows.mT
    gram.diagonal(dim1=1, dim2=2).copy_(torch.where(spread > 0, spread.square(), 1))
    factor, failed = torch.linalg.cholesky_ex(gram)
    nonzero = torch.diag_embed((spread > 0).to(rows.dtype))
    mixing = torch.linalg.solve_triangular(factor, nonzero, upper=False)
    amplified = mixing * torch.maximum(spread / WELL_CONDITIONED, rounding)[:, None]
    sound = (failed == 0) & (torch.linalg.vector_norm(amplified, dim=-1) < 1).all(-1)
    return mixing if sound.all() else None


def _gram_schmidt(vectors: Tensor, floor: Tensor, rounding: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix that makes `vectors` `(B, k, r)` orthonormal in order.

    A vector is dropped if its remainder is below its `floor`, or within the `rounding` of its terms.
    """
    items, k, r = vectors.shape
    identity = torch.eye(k, dtype=vectors.dtype, device=vectors.device)
    both = torch.cat([vectors, identity.expand(items, k, k)], -1)
    kept = torch.zeros_like(floor, dtype=torch.bool)
    for j in range(k):
        done, vector = both[:, :j], both[:, j : j + 1]
        for _ in range(2):  # twice is enough (Kahan and Parlett)
            vector = vector - (vector[..., :r] @ done[..., :r].mT) @ done
        remainder = torch.linalg.vector_norm(vector[:, 0, :r], dim=-1)
        noise = torch.linalg.vector_norm(vector[:, 0, r:] * rounding, dim=-1)
        kept[:, j] = remainder > torch.maximum(floor[:, j], noise)
        both[:, j] = vector[:, 0] * torch.where(kept[:, j], 1 / remainder, 0)[:, None]
    return both[..., r:], kept


def rounding_of(dtype: torch.dtype) -> float:
    """The relative rounding that rank decisions allow for. Half precision would hide real columns."""
    return torch.finfo(
        torch.float32 if dtype.is_floating_point and dtype != torch.float64 else torch.float64
    ).eps


def roundings(X: Tensor, single: Sequence[bool] = ()) -> Tensor:
    """`(K,)` for the columns of `X`, of which those marked `single` came from a table's float32 columns."""
    precision = X.new_full(X.shape[-1:], rounding_of(X.dtype), dtype=torch.float64)
    if any(single):
        precision[[place for place, narrow in enumerate(single) if narrow]] = rounding_of(torch.float32)
    return precision
