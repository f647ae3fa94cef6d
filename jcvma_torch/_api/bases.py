"""What the modules share: options that are kept as attributes, and the call that fits with them."""

from typing import Any

from torch import nn

from .._core.candidates import Candidates, check_candidates
from .._core.folds import FoldSpec, check_folds
from .._core.inputs import ArrayLike, Levels, as_tensor, check_flag, check_levels, check_power
from .._core.options import NAMES, Constraints, Options
from .calls import uncompiled
from .functions import cross_validate
from .rows import BATCH_FIRST, flatten_rows, suits_batch_first, with_row_folds


class _WithLoss(nn.Module):
    def __init__(self, tau: Levels, p: int) -> None:
        super().__init__()
        self.tau, self.p = tau, check_power(p)

    @property
    def tau(self) -> float | tuple[float, ...]:
        return self._tau

    @tau.setter
    def tau(self, levels: Levels) -> None:
        self._tau = check_levels(levels)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name == "tau" and param is not None:  # `nn.Module` sends a parameter here, past the setter
            self._tau = check_levels(param)
        else:
            super().register_parameter(name, param)

    def extra_repr(self) -> str:
        return f"tau={self.tau}, p={self.p}"


class WithOptions(_WithLoss):
    """Keeps its options as plain attributes, which a user may change between calls."""

    _KIND = Options
    _ATTRIBUTES = dict(zip(NAMES, NAMES, strict=True)) | {"intercept": "fit_intercept"}  # a head has its own

    def __init__(self, given: dict[str, Any]) -> None:
        options = self._KIND.among(given)
        super().__init__(options.tau, options.p)
        for name in filter(given.__contains__, NAMES):
            setattr(self, self._ATTRIBUTES[name], getattr(options, name))

    @property
    def _options(self) -> Any:
        """A module pickled before an option existed takes that option's default."""
        own = {name: getattr(self, kept) for name, kept in self._ATTRIBUTES.items() if hasattr(self, kept)}
        return self._KIND.among(own)


class WithCandidates(WithOptions):
    _WEIGHS = True
    batch_first = False  # for pickles from before this option
    folds: FoldSpec

    def __init__(
        self,
        tau: Levels = 0.5,
        p: int = 1,
        *,
        candidates: Candidates = "nested",
        order: str | None = None,
        folds: FoldSpec = 5,
        smoothing: float | str = "auto",
        intercept: bool = True,
        seed: int | None = 0,
        engine: str = "auto",
        order_on: str = "all",
        bagging: int = 0,
        constraints: Constraints | None = None,
        penalty: ArrayLike | None = None,
        l1: ArrayLike | None = None,
        always: Any = None,
        batch_first: bool = False,
    ) -> None:
        super().__init__(locals())
        self.batch_first = check_flag(batch_first, "batch_first")
        options = self._options
        has_row_axes = batch_first and hasattr(options.folds, "dtype") and options.folds.ndim > 1
        check_folds(options.folds.reshape(-1) if has_row_axes else options.folds)
        check_candidates(options.candidates, options.order)
        if not self._WEIGHS and (bagging or constraints):
            raise TypeError(f"{type(self).__name__} finds no weights, so it takes no bagging or constraints")

    @uncompiled
    def _cross_validate(
        self, X: ArrayLike, y: ArrayLike, weight: ArrayLike | None, kind: Any, options: Options | None = None
    ) -> Any:
        options = options or self._options
        if self.batch_first:
            leading = as_tensor(X, "features").shape[:-1]
            X, y, weight = flatten_rows(X, y, weight)
            return cross_validate(X, y, weight, with_row_folds(options, leading, weight), kind)
        try:
            return cross_validate(X, y, weight, options, kind)
        except ValueError as error:
            if not suits_batch_first(X, y, weight):
                raise
            raise ValueError(f"{error}. {BATCH_FIRST}") from None

    def extra_repr(self) -> str:
        return super().extra_repr() + (", batch_first=True" if self.batch_first else "")
