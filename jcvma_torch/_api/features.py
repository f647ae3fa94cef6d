"""Modules that turn columns into features, on which a penalised linear fit is a smooth function."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._core.inputs import (
    NO_FLOAT64,
    ArrayLike,
    as_tensor,
    check_count,
    check_finite,
    check_seed,
    floating_dtype,
)

KNOTS = 17
# A value's position is mostly its rank, which puts detail where the rows are, and partly its size.
RANK_SHARE = 0.7
# The j-th cosine is scaled by j to this power, so that a ridge penalty is one on roughness.
DECAY = -1.3
# Added to squared distances: the rough kernel then has a derivative at 0, and rounding there does no harm.
SOFTENING = 1e-4
# Added to the diagonal of the centres' kernel, so that nearly equal centres can be factored in float32.
JITTER = 1e-4


def distances(rows: Tensor, centres: Tensor) -> Tensor:
    """`(..., n, m)`, softened near 0."""
    squares = (rows @ (-2 * centres.mT)).add_(centres.square().sum(-1)[..., None, :] + SOFTENING)
    return squares.add_(rows.square().sum(-1, keepdim=True)).clamp_(min=SOFTENING).sqrt_()


def matern(rows: Tensor, centres: Tensor, rough: bool) -> Tensor:
    """Matérn's kernel `(..., n, m)`, of order 1/2 if `rough` and else 3/2."""
    distance = distances(rows, centres)
    decay = distance.neg().exp_()
    return decay if rough else decay.addcmul(distance, decay)


def centres_factor(centres: Tensor, rough: bool) -> Tensor:
    """The upper Cholesky factor of the centres' kernel, which `nystrom` divides by."""
    precise = centres if centres.device.type in NO_FLOAT64 else centres.double()
    jitter = JITTER * torch.eye(len(centres), dtype=precise.dtype, device=centres.device)
    return torch.linalg.cholesky(matern(precise, precise, rough) + jitter, upper=True).to(centres.dtype)


def nystrom(rows: Tensor, centres: Tensor, factor: Tensor, rough: bool) -> Tensor:
    """Features whose inner products approach the kernel (Williams and Seeger, 2001)."""
    return torch.linalg.solve_triangular(factor, matern(rows, centres, rough), upper=True, left=False)


class _Features(nn.Module):
    """A map that `fit` sets up from training rows, which also give its tensors their shapes."""

    _version = 1
    _WIDTH: str  # the tensor that has one entry for each column

    def _training_rows(self, X: ArrayLike) -> Tensor:
        rows = as_tensor(X, "X").detach()
        if rows.ndim != 2 or 0 in rows.shape:
            raise ValueError(f"X must have shape (rows, columns) and not be empty, got {tuple(rows.shape)}")
        check_finite(rows, "X")
        return rows.to(torch.promote_types(floating_dtype(rows), torch.float32))

    def _new_rows(self, X: ArrayLike) -> Tensor:
        own, name = getattr(self, self._WIDTH), type(self).__name__
        if not len(own):
            raise RuntimeError(f"this {name} is not fitted: call .fit(X), or load a fitted state_dict")
        rows = X if isinstance(X, Tensor) else as_tensor(X, "X").to(own.device)
        if rows.ndim < 2 or rows.shape[-1] != len(own):
            raise ValueError(f"X must have shape (..., n, {len(own)}), got {tuple(rows.shape)}")
        return rows.to(floating_dtype(rows, own))

    def _keep(self, **tensors: Tensor) -> Self:
        """Replace the tensors' contents, so that an optimiser that holds a parameter goes on holding it."""
        with torch.inference_mode(False):
            for name, value in tensors.items():
                own, value = getattr(self, name), value.clone(memory_format=torch.contiguous_format)
                if isinstance(own, nn.Parameter) and not own.is_inference():
                    own.data = value
                else:
                    setattr(self, name, nn.Parameter(value) if name in self._parameters else value)
        return self

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: Any, *rest: Any
    ) -> None:
        if metadata.get("version", 1) > self._version:
            raise RuntimeError(
                f"this {type(self).__name__} state is from a newer release: upgrade jcvma_torch"
            )
        for name, own in (self._buffers | self._parameters).items():
            if own is not None and isinstance(saved := state_dict.get(prefix + name), Tensor):
                self._keep(**{name: saved.detach().to(own.device, own.dtype if own.numel() else None)})
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)


class SplineFeatures(_Features):
    """`terms` smooth functions of each column: `(..., n, K)` becomes `(..., n, K * terms)`.

    They are cosines of a value's position among the training values, the slow ones scaled up, so that one
    ridge penalty on all of them acts as a smoothing spline's. They are constant outside the training range.
    """

    _WIDTH = "knots"
    knots: Tensor  # (K, KNOTS), rising
    positions: Tensor  # the same shape, from 0 to 1

    def __init__(self, terms: int = 8) -> None:
        super().__init__()
        self.terms = check_count(terms, "terms")
        self.register_buffer("knots", torch.empty(0))
        self.register_buffer("positions", torch.empty(0))

    def fit(self, X: ArrayLike) -> Self:
        """Place the knots at quantiles of the rows `(n, K)`."""
        ordered = self._training_rows(X).T.contiguous().sort().values
        n = ordered.shape[1]
        knots = ordered[:, (torch.arange(KNOTS, device=ordered.device) * (n - 1) + KNOTS // 2) // (KNOTS - 1)]
        twice_rank = torch.searchsorted(ordered, knots) + torch.searchsorted(ordered, knots, right=True)
        size = ((knots - knots[:, :1]) / (knots[:, -1:] - knots[:, :1])).nan_to_num(0.5)
        return self._keep(knots=knots, positions=size.lerp(twice_rank.to(size.dtype) / (2 * n), RANK_SHARE))

    def _position(self, X: ArrayLike) -> Tensor:
        """`(..., n, K)`: where each value lies among its column's training values, from 0 to 1."""
        rows = self._new_rows(X)
        knots, positions = self.knots.to(rows.dtype), self.positions.to(rows.dtype)
        values = rows.flatten(0, -2).T.clamp(knots[:, :1], knots[:, -1:]).contiguous()
        right = torch.searchsorted(knots, values.detach()).clamp(1, KNOTS - 1)
        low, gap = knots.gather(1, right - 1), knots.diff().gather(1, right - 1)
        share = (values - low) / (gap + (gap == 0))
        return positions.gather(1, right - 1).lerp(positions.gather(1, right), share).T.reshape(rows.shape)

    def forward(self, X: ArrayLike) -> Tensor:
        return self._waves(self._position(X))

    def _waves(self, position: Tensor) -> Tensor:
        order = torch.arange(1, self.terms + 1, dtype=position.dtype, device=position.device)
        return (torch.cos(position[..., None] * (math.pi * order)) * order**DECAY).flatten(-2)

    def extra_repr(self) -> str:
        return f"terms={self.terms}"


def fitted_spline(terms: int, knots: Tensor, positions: Tensor) -> SplineFeatures:
    spline = SplineFeatures(terms)
    spline.load_state_dict({"knots": knots, "positions": positions})
    return spline


class KernelFeatures(_Features):
    """Features of all columns together: `(..., n, K)` becomes `(..., n, features)`.

    A ridge fit on them is kernel regression, with Matérn's kernel of order 3/2, or 1/2 if `rough`. The
    parameter `log_scale` says how much each standardised column counts in a distance, and can be trained.
    The module keeps `features` training rows as centres, or every distinct row if there are fewer.
    """

    _WIDTH = "mean"
    mean: Tensor
    spread: Tensor
    centres: Tensor  # standardised

    def __init__(self, features: int = 256, *, rough: bool = False, seed: int | None = 0) -> None:
        super().__init__()
        self.features, self.rough, self.seed = (
            check_count(features, "features"),
            bool(rough),
            check_seed(seed),
        )
        self.log_scale = nn.Parameter(torch.empty(0))
        for name in ("mean", "spread", "centres"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, X: ArrayLike) -> Self:
        """Draw the centres from the rows `(n, K)`. Fitting again to as many columns keeps `log_scale`."""
        rows = self._training_rows(X)
        mean, spread = rows.mean(0), torch.where((rows != rows[0]).any(0), rows.std(0, correction=0), 1)
        distinct = rows.unique(dim=0)
        generator = None if self.seed is None else torch.Generator().manual_seed(self.seed)
        chosen = torch.randperm(len(distinct), generator=generator, device="cpu")[: self.features]
        start = self.log_scale if self.log_scale.shape == mean.shape else 0 * mean - math.log(len(mean)) / 2
        centres = (distinct[chosen.to(rows.device)] - mean) / spread
        return self._keep(mean=mean, spread=spread, centres=centres, log_scale=start.detach().to(mean))

    def forward(self, X: ArrayLike) -> Tensor:
        rows = self._new_rows(X)
        scale = self.log_scale.exp().to(rows.dtype)
        with torch.autocast(rows.device.type, enabled=False):
            rows, centres = (rows - self.mean) / self.spread * scale, self.centres * scale
            return nystrom(rows, centres, centres_factor(centres, self.rough), self.rough)

    def extra_repr(self) -> str:
        return f"features={self.features}, rough={self.rough}"


# Pickles name these classes by their public path, so that private modules can move.
SplineFeatures.__module__ = KernelFeatures.__module__ = "jcvma_torch"
