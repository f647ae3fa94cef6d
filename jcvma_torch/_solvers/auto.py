"""The engine that `engine="auto"` gives a CPU: the compiled one, or the tensor one if that cannot compile."""

import logging
from collections.abc import Callable
from importlib import import_module
from typing import TypeVar

from torch import Tensor

from .problem import (
    CompileError,
    Engine,
    FitProblem,
    FitSolution,
    PenalisedProgram,
    PenalisedSolution,
    Shortcuts,
    WeightsProblem,
    WeightsSolution,
)

Result = TypeVar("Result")


class Automatic:
    """Falls back once for the whole process, and says so."""

    def __init__(self) -> None:
        self._engine: Engine
        try:
            self._engine = import_module(".compiled", __package__)
        except Exception as error:  # Numba is missing, switched off, or of a version that differs inside
            self._fall_back(error)

    def _fall_back(self, error: Exception) -> None:
        self._engine = import_module(".tensor", __package__)
        logging.getLogger("jcvma_torch").warning(
            "jcvma_torch: the CPU solvers cannot be compiled (%s), so the slower tensor engine is used.",
            error.args[0] if isinstance(error, CompileError) else repr(error),
        )

    def run(self, solve: Callable[[Engine], Result]) -> Result:
        try:
            return solve(self._engine)
        except CompileError as error:
            self._fall_back(error)
            return solve(self._engine)

    @property
    def shortcuts(self) -> Shortcuts | None:
        return self._engine.shortcuts

    def fit(self, problem: FitProblem) -> FitSolution:
        return self.run(lambda engine: engine.fit(problem))

    def solve_penalised(self, program: PenalisedProgram, coef: Tensor, held: Tensor) -> PenalisedSolution:
        return self.run(lambda engine: engine.solve_penalised(program, coef, held))

    def solve_weights(self, problem: WeightsProblem) -> WeightsSolution:
        return self.run(lambda engine: engine.solve_weights(problem))
