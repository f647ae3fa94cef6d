"""The flexible loss as a module, for training a network by descent."""

from typing import Any

import torch
from torch import Tensor, nn

from .._core.inputs import (
    ArrayLike,
    Levels,
    as_tensor,
    check_choice,
    check_flag,
    check_power,
    floating_dtype,
    is_traced,
    refuse_where,
)
from .._core.loss import check_learnable_levels, elementwise_loss, levels_before_rows
from .rows import spread_over, to_device


class FlexibleLoss(nn.Module):
    """`loss(prediction, target)`, as torch's own losses; `reduction` is `"mean"`, `"sum"` or `"none"`.

    With `T` levels the prediction is `(..., T, n)` and the target `(..., n)`; with `batch_first` they are
    `(..., T)` and `(...)`. A `tau` that is an `nn.Parameter` gets its gradient.

    >>> jt.FlexibleLoss([0.1, 0.9], batch_first=True)(torch.zeros(8, 2), torch.ones(8))
    tensor(0.5000)
    """

    batch_first = False  # for pickles from before this option

    def __init__(
        self, tau: Levels = 0.5, p: int = 1, *, reduction: str = "mean", batch_first: bool = False
    ) -> None:
        super().__init__()
        self.tau = tau
        self.p = check_power(p)
        self.reduction = check_choice(reduction, "reduction", ("mean", "sum", "none"))
        self.batch_first = check_flag(batch_first, "batch_first")

    @property
    def tau(self) -> Any:
        learned = self._parameters.get("tau")
        return self._tau if learned is None else learned

    @tau.setter
    def tau(self, levels: Levels) -> None:
        checked = check_learnable_levels(levels)
        if isinstance(levels, nn.Parameter):
            self._parameters["tau"] = levels
        else:
            self._parameters.pop("tau", None)
            self._tau = checked

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "tau":  # `nn.Module` would register a parameter without calling the setter
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def forward(
        self,
        prediction: Tensor,
        target: Tensor,
        sample_weight: ArrayLike | None = None,
        row_tau: ArrayLike | None = None,
    ) -> Tensor:
        """`sample_weight` and `row_tau` have a value for each entry of the target.

        The mean is a weighted one, and entries of weight 0 may be NaN. `row_tau` gives each entry a level of
        its own in place of `tau`, and the prediction then has no axis of levels.
        """
        tau: Any = check_learnable_levels(self.tau) if isinstance(self.tau, Tensor) else self.tau
        has_levels = row_tau is None and (isinstance(tau, tuple) or getattr(tau, "ndim", 0) > 0)
        level_axis = self._level_axis(prediction, target, len(tau) if has_levels else None)

        def aligned(values: Tensor) -> Tensor:
            return values if level_axis is None else values.unsqueeze(level_axis)

        residual = aligned(target).to(floating_dtype(target, prediction)) - prediction
        weight = None
        if sample_weight is not None:
            weight = self._per_entry(sample_weight, target, "sample_weight")
            if not is_traced():
                valid = weight.isfinite() & (weight >= 0)
                refuse_where(~valid, weight, "sample_weight", "finite and non-negative")
            # Half precision cannot count past 2,048, and a sum of weights must.
            weight = aligned(weight).to(torch.promote_types(residual.dtype, torch.float32))
            residual = residual.masked_fill((weight == 0) & ~residual.isfinite(), 0)
        if row_tau is not None:
            tau = self._row_levels(row_tau, target, weight)
        elif has_levels and self.batch_first:
            tau = torch.tensor(tau, dtype=torch.float64, device="cpu") if isinstance(tau, tuple) else tau
        elif has_levels:
            tau = levels_before_rows(tau, residual.shape)
        return self._reduced(elementwise_loss(residual, tau, self.p), weight)

    def _level_axis(self, prediction: Tensor, target: Tensor, levels: int | None) -> int | None:
        """Check the shapes, and say where the target lacks the prediction's axis of levels, if it does."""
        got = f"the prediction's shape {tuple(prediction.shape)}, got {tuple(target.shape)}"
        if self.batch_first and levels is not None:
            rows = prediction.shape[:-1]
            if prediction.shape[-1:] != (levels,) or target.shape not in (rows, (*rows, 1)):
                raise ValueError(
                    f"with batch_first, {levels} levels need predictions (..., {levels}) and targets (...), "
                    f"or row_tau if each is one row's level: the target must match {got}"
                )
            return -1 if target.shape == rows else None
        axis = -2 if levels is not None and target.ndim < prediction.ndim else None
        shape = target.shape if axis is None else (*target.shape[:-1], 1, *target.shape[-1:])
        sizes = list(zip(reversed(shape), reversed(prediction.shape), strict=False))
        if (
            len(shape) > prediction.ndim
            or any(own != predicted for own, predicted in sizes[:1])
            or any(own not in (1, predicted) for own, predicted in sizes)
        ):
            levels_last = levels is not None and prediction.shape == (*target.shape, levels)
            hint = "; for levels on the last axis, pass batch_first=True" if levels_last else ""
            raise ValueError(f"the target must match {got}{hint}")
        return axis

    def _per_entry(self, given: ArrayLike, target: Tensor, name: str) -> Tensor:
        values = given if isinstance(given, Tensor) else to_device(as_tensor(given, name), target.device)
        if self.batch_first:
            return spread_over(values, target.shape, name)
        sizes = zip(reversed(values.shape), reversed(target.shape), strict=False)
        if values.ndim > target.ndim or any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f"{name} must broadcast to the target's {tuple(target.shape)}, got {tuple(values.shape)}"
            )
        return values.expand(target.shape)

    def _row_levels(self, row_tau: ArrayLike, target: Tensor, weight: Tensor | None) -> Tensor:
        levels = self._per_entry(row_tau, target, "row_tau")
        if weight is not None:
            levels = torch.where(weight == 0, 0.5, levels)  # padding may hold anything
        if not is_traced():
            refuse_where(~((levels > 0) & (levels < 1)), levels, "row_tau", "strictly between 0 and 1")
        return levels

    def _reduced(self, loss: Tensor, weight: Tensor | None) -> Tensor:
        if weight is not None:
            loss = weight * loss
        if self.reduction == "none":
            return loss
        if self.reduction == "sum":
            return loss.sum()
        if weight is None:
            return loss.mean()
        total = weight.expand_as(loss).sum()
        return loss.sum() / torch.where(total > 0, total, 1)  # a batch of padding alone costs nothing

    def extra_repr(self) -> str:
        tau = self.tau.tolist() if isinstance(self.tau, Tensor) else self.tau
        return f"tau={tau}, p={self.p}" + (", batch_first=True" if self.batch_first else "")
