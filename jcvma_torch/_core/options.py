"""The options that the functions and the modules share, each declared once with its default and its check."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from torch import Tensor

from .candidates import ORDERS, Candidates, Groups, check_always
from .folds import FoldSpec
from .inputs import (
    check_choice,
    check_count,
    check_flag,
    check_levels,
    check_penalty,
    check_power,
    check_seed,
    check_smoothing,
)

Constraints = Callable[[Any], Any]  # from a cvxpy variable of the weights to linear constraints on it

ENGINES = ("auto", "compiled", "tensor")


def _option(default: Any, check: Callable[[Any], Any] = lambda value: value) -> Any:
    """`check` refuses what can be refused without data, and returns the value to keep."""
    return field(default=default, metadata={"check": check})


def _reusable(option: Any) -> Any:
    return list(option) if isinstance(option, Iterator) else option


def _check_constraints(constraints: Any) -> Constraints | None:
    if constraints is not None and not callable(constraints):
        raise TypeError(
            "constraints must be a function of the weights, such as lambda w: [w <= 0.5, w[0] >= 0.1], "
            f"got {type(constraints).__name__}"
        )
    return constraints


@dataclass(frozen=True)
class Options:
    tau: float | tuple[float, ...] = _option(0.5, check_levels)
    p: int = _option(1, check_power)
    candidates: Candidates = _option("nested", _reusable)
    order: str | None = _option(None, lambda value: check_choice(value, "order", ORDERS))
    folds: FoldSpec = _option(5, _reusable)
    smoothing: float | str = _option("auto", check_smoothing)
    intercept: bool = _option(True, lambda value: check_flag(value, "intercept"))
    seed: int | None = _option(0, check_seed)
    engine: str = _option("auto", lambda value: check_choice(value, "engine", ENGINES))
    order_on: str = _option("all", lambda value: check_choice(value, "order_on", ("all", "train")))
    bagging: int = _option(0, lambda value: check_count(value, "bagging", least=0))
    constraints: Constraints | None = _option(None, _check_constraints)
    penalty: float | Tensor | None = _option(None, check_penalty)
    l1: float | Tensor | None = _option(None, lambda value: check_penalty(value, "l1"))
    always: tuple[int | str, ...] = _option((), check_always)
    # Set by the estimators alone: the columns that enter together, and the candidates that may have weight.
    column_groups: Groups | None = _option(None)
    eligible: list[int] | None = _option(None)

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """The options among a call's arguments, usually its `locals()`, checked; defaults for the rest."""
        given = (each for each in fields(cls) if each.name in values)
        return cls(**{each.name: each.metadata["check"](values[each.name]) for each in given})


@dataclass(frozen=True)
class WeightsOptions(Options):
    engine: str = _option("auto", lambda value: check_choice(value, "engine", (*ENGINES, "diffcp")))
    per_level: bool = _option(False, lambda value: check_flag(value, "per_level"))


NAMES = tuple(each.name for each in fields(WeightsOptions))
