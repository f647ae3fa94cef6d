"""The options that the functions and the modules share, checked as far as they can be without data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ._candidates import ORDERS, Candidates
from ._folds import FoldSpec
from ._inputs import Levels, check_choice, check_levels, check_power, check_smoothing

ENGINES = ("auto", "compiled", "tensor")


@dataclass(frozen=True)
class Options:
    tau: float | tuple[float, ...]
    p: int
    candidates: Candidates
    order: str | None
    folds: FoldSpec
    smoothing: float | str
    intercept: bool
    seed: int | None
    engine: str


def _reusable(option: Any) -> Any:
    return list(option) if isinstance(option, Iterator) else option


def check_options(
    tau: Levels,
    p: int,
    candidates: Candidates,
    order: str | None,
    folds: FoldSpec,
    smoothing: float | str,
    intercept: bool,
    seed: int | None,
    engine: str,
) -> Options:
    return Options(
        tau=check_levels(tau),
        p=check_power(p),
        candidates=_reusable(candidates),
        order=check_choice(order, "order", ORDERS),
        folds=_reusable(folds),
        smoothing=check_smoothing(smoothing),
        intercept=bool(check_choice(intercept, "intercept", (True, False))),
        seed=seed,
        engine=check_choice(engine, "engine", ENGINES),
    )
