"""The description of a Monte Carlo study: a grid of cells and what to run in each."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

from .._averaging.rivals import parse_methods
from .._core.config import check_fields, load_config
from ._dgps import Cell


@dataclass(frozen=True, kw_only=True)
class Study:
    """Every combination of `dgp`, `p`, `tau`, `n` and `r2` is a cell. One value stands for a list of one.

    Each `smoothing` is fitted to the same draws. `test_size` fresh rows score each replication.

    >>> len(jt.studies.Study(dgp="dgp1", n=[50, 100], r2=[0.2, 0.5, 0.8]).cells())
    6
    """

    dgp: Sequence[str]
    n: Sequence[int]
    r2: Sequence[float] | None = None
    p: Sequence[Literal[1, 2]] = (1,)
    tau: Sequence[float] = (0.5,)
    smoothing: Sequence[Literal["auto"] | float] = (0.0,)
    methods: Sequence[str] = ("JCVMA5", "JCVMA10", "SAIC", "SBIC", "EWA")
    replications: int = 500
    test_size: int = 100
    seed: int = 0

    def __post_init__(self) -> None:
        check_fields(self)
        for name in ("dgp", "n", "r2", "p", "tau", "smoothing"):
            values = getattr(self, name)
            if values is not None and (not values or len(set(values)) < len(values)):
                raise ValueError(f"{name} must list one value or more, each once, got {list(values)}")
        folds = max([2, *(method.folds or 0 for method in parse_methods(self.methods))])
        rules = {
            "n": (f"at least {folds}, a row for each fold", min(self.n) >= folds),
            "r2": ("at least 0 and below 1", all(0 <= r2 < 1 for r2 in self.r2 or ())),
            "tau": ("between 0 and 1", all(0 < tau < 1 for tau in self.tau)),
            "smoothing": (
                "'auto' or at least 0",
                all(h == "auto" or 0 <= h < math.inf for h in self.smoothing),
            ),
            "replications": ("at least 1", self.replications >= 1),
            "test_size": ("at least 1", self.test_size >= 1),
            "seed": ("at least 0", self.seed >= 0),
        }
        for name, (rule, holds) in rules.items():
            if not holds:
                raise ValueError(f"{name} must be {rule}, got {getattr(self, name)}")

    @classmethod
    def from_yaml(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a study whose keys are this class's fields."""
        return load_config(path, cls)

    def cells(self) -> list[Cell]:
        r2s: Sequence[float | None] = self.r2 or [None]
        grid = product(self.dgp, self.p, self.tau, self.n, r2s)
        return [Cell(dgp=dgp, p=p, tau=tau, n=n, r2=r2) for dgp, p, tau, n, r2 in grid]
