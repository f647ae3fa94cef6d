"""Running kernels on as many threads as torch uses, in a way that Ctrl-C can stop.

Kernels release the GIL, so plain threads do. A pool lives for one call, which is safe under `fork`.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from ...problem import CompileError
from .records import by_reference

Job = TypeVar("Job")
Result = TypeVar("Result")

# A unit of work is one entry of a design times its number of columns: about 0.1 ns.
# Below this much, threads are a loss.
SMALL_WORK = 2e7
# Up to this much can run on the calling thread, where Ctrl-C is not heard until it ends.
BRIEF_WORK = 2.5e9
# Several tasks for each thread even out their loads.
TASKS_PER_THREAD = 16


class _Worker(threading.local):
    stop: np.ndarray | None = None  # on a pool's threads: the flag that ends their work early


_worker = _Worker()


@cache
def _openmp() -> ThreadpoolController:
    """The OpenMP runtimes whose limit belongs to a thread. Microsoft's belongs to the process."""
    return ThreadpoolController().select(prefix=["libgomp", "libiomp", "libomp"])


def thread_count(work: int) -> int:
    return 1 if work < SMALL_WORK or _worker.stop is not None else torch.get_num_threads()


def split(count: int, parts: int) -> list[tuple[int, int]]:
    """At most `parts` nearly equal ranges that cover `range(count)`; one empty range for 0."""
    parts = max(1, min(parts, count))
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def item_ranges(items: int, work: int) -> list[tuple[int, int]]:
    threads = thread_count(work)
    return split(items, threads * TASKS_PER_THREAD if threads > 1 else 1)


def map_on_threads(function: Callable[[Job], Result], jobs: Iterable[Job], threads: int) -> list[Result]:
    """`map`, taking jobs one at a time. Kernels that a job runs stay on its thread."""
    stop, lock, numbered = np.zeros(1, np.int64), threading.Lock(), enumerate(jobs)
    results: dict[int, Result] = {}
    openmp = _openmp()

    def drain() -> None:
        _worker.stop = stop
        torch.get_num_threads()  # torch sets a thread's OpenMP limit on first use, so let it do that first
        openmp.limit(limits=1)  # for this thread alone: else each would start a team of its own
        while not stop[0]:
            with lock:
                taken = next(numbered, None)
            if taken is None:
                return
            results[taken[0]] = function(taken[1])

    with ThreadPoolExecutor(threads, "jcvma") as pool:
        try:
            running = {pool.submit(drain) for _ in range(threads)}
            while running:
                finished, running = wait(running, 0.25, FIRST_EXCEPTION)
                for worker in finished:
                    worker.result()
        finally:
            stop[0] = 1
    return [results[number] for number in range(len(results))]


def run_tasks(
    entry: Callable[..., None],
    arguments: Callable[[np.ndarray], Sequence[Any]],
    tasks: Sequence[tuple[int, ...]],
    work: int,
) -> None:
    """Call `entry(*arguments(stop), *task)` for every task. Each thread makes its own arguments, once."""
    records: dict[int, list[Any]] = {}

    def run(task: tuple[int, ...]) -> None:
        thread, stop = threading.get_ident(), np.zeros(1, np.int64) if _worker.stop is None else _worker.stop
        if thread not in records:
            records[thread] = [by_reference(fields) for fields in arguments(stop)]
        try:
            entry(*records[thread], *task)
        except Exception as error:  # a running kernel raises nothing, so this is from the compiler
            raise CompileError(f"Numba raised {type(error).__name__}") from error
        if stop[0]:
            raise InterruptedError  # the outputs are half written

    threads = min(thread_count(work), len(tasks))
    if _worker.stop is not None or (threads == 1 and work < BRIEF_WORK):
        for task in tasks:
            run(task)
    else:
        map_on_threads(run, tasks, threads)
