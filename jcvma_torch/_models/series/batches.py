"""Which series are fitted together, and where: on threads, or wherever joblib sends them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import joblib
import torch
from torch import Tensor

from ..._core.batching import CPU_CHUNK_FLOATS
from ..._solvers import run_on
from ..._solvers.problem import Engine
from ..context import plain_torch
from .observations import Observations
from .plan import Plan
from .stacking import BySeries
from .terms import seasonal_terms
from .weighing import spread_evenly

Result = TypeVar("Result")
Progress = Callable[[int], object]  # counts the series that are done
Divisible = Observations | BySeries

_COPIES = 8  # of its largest array that a batch holds at once, roughly; and the most batches at a time
_LEAST_SAMPLE = 20  # series, however large they are


def sample_of(plan: Plan, observations: Observations, series: Tensor, candidates: int) -> Tensor:
    """Those of the `series` from which all that they share is learned, spread evenly over them."""
    fitting = CPU_CHUNK_FLOATS // 2 // _floats_each(plan, observations, candidates, plan.span)
    return series[spread_evenly(len(series), max(_LEAST_SAMPLE, fitting), series.device)]


def batches_of(plan: Plan, observations: Observations, series: Tensor, candidates: int) -> list[Tensor]:
    """Like series together. The sizes do not depend on the machine, and so neither do the digits."""
    series = series[observations.last[series].argsort(stable=True)]
    series = series[observations.spans[series].argsort(descending=True, stable=True)]
    batches = []
    while len(series):
        longest = int(observations.spans[series[0]])
        size = max(1, CPU_CHUNK_FLOATS // _COPIES // _floats_each(plan, observations, candidates, longest))
        batches.append(series[:size])
        series = series[size:]
    return batches


class Workers(NamedTuple):
    n_jobs: int | None  # as joblib takes it
    progress: Progress

    def map(self, work: Callable[..., Result], batches: list[Tensor], *wholes: Divisible) -> list[Result]:
        """`work` on the numbers of each batch's series, and on their share of each of the `wholes`."""

        def job(series: Tensor) -> Callable[[], Result]:
            return partial(_plainly, work, series, *(whole.take(series) for whole in wholes))

        if joblib.effective_n_jobs(self.n_jobs) > 1:
            return self._through_joblib(job, batches)

        def run(series: Tensor) -> Result:
            found = job(series)()
            self.progress(len(series))
            return found

        # A batch's operations are too small to share among threads, so each thread takes whole batches.
        threads = min(torch.get_num_threads(), len(batches), _COPIES)

        def on_engine(engine: Engine) -> list[Result]:
            if threads > 1 and engine.shortcuts:
                return engine.shortcuts.map_on_threads(run, batches, threads)
            return [run(series) for series in batches]

        return run_on(batches[0].device, on_engine) if batches else []

    def _through_joblib(
        self, job: Callable[[Tensor], Callable[[], Result]], batches: list[Tensor]
    ) -> list[Result]:
        """A round at a time, to show progress: not every backend can hand back results as they come."""
        in_a_round = _COPIES * joblib.effective_n_jobs(self.n_jobs)
        results = []
        with joblib.Parallel(self.n_jobs) as parallel:
            for start in range(0, len(batches), in_a_round):
                some = batches[start : start + in_a_round]
                results += parallel(joblib.delayed(job(series))() for series in some)
                self.progress(sum(map(len, some)))
        return results


def _plainly(work: Callable[..., Result], series: Tensor, *given: Divisible) -> Result:
    with plain_torch(series.device.type):
        return work(series, *given)


def _floats_each(plan: Plan, observations: Observations, candidates: int, n: int) -> int:
    """The size of the largest array of a series of `n` steps."""
    clock = plan.clock(observations.last[:1])
    terms = seasonal_terms(plan.step) + clock.events.shape[-1] + 6 * plan.predictors.known
    terms += 2 * len(plan.predictors.lags)
    kinds = (plan.evidence, plan.held_out, plan.paths)
    pairs = sum(len(pairs_of(n, observations.y.device).origin) for pairs_of in kinds)
    by_pair = pairs * (candidates + 3 * len(plan.levels))
    return max(by_pair, candidates * terms**2 // 2, n * (terms + clock.phases.shape[-1]))
