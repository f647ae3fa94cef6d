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
from .records import by_reference, size_in_bytes

Job = TypeVar("Job")
Result = TypeVar("Result")
# A function and its sizes. From those and the stop flag, it makes the named tuples that a kernel works in.
Workspace = tuple[Callable[..., Sequence[Any]], tuple[int, ...]]

# A unit of work is one entry of a design times its number of columns: about 0.1 ns.
# Below this much, threads are a loss.
SMALL_WORK = 2e7
# Up to this much can run on the calling thread, where Ctrl-C is not heard until it ends.
BRIEF_WORK = 2.5e9
# Several tasks for each thread even out their loads.
TASKS_PER_THREAD = 16
# To make a workspace takes as long as a small fit, so each thread keeps its last few small ones.
KEPT_WORKSPACES, KEPT_BYTES = 8, 2**22


class _Worker(threading.local):
    def __init__(self) -> None:
        self.pooled = False
        self.stop = np.zeros(1, np.int64)  # on a pool's threads, the pool sets this to end their work early
        self.workspaces: dict[Workspace, list[Any]] = {}  # the oldest first


_worker = _Worker()


@cache
def _openmp() -> ThreadpoolController:
    """The OpenMP runtimes whose limit belongs to a thread. Microsoft's belongs to the process."""
    return ThreadpoolController().select(prefix=["libgomp", "libiomp", "libomp"])


def thread_count(work: int) -> int:
    return 1 if work < SMALL_WORK or _worker.pooled else torch.get_num_threads()


def split(count: int, parts: int) -> list[tuple[int, int]]:
    """At most `parts` nearly equal ranges that cover `range(count)`; one empty range for 0."""
    parts = max(1, min(parts, count))
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def item_ranges(items: int, work: int, together: int = 1) -> list[tuple[int, int]]:
    """Tasks of at least `together` items, unless that would leave a thread idle."""
    threads = thread_count(work)
    return split(
        items, threads * max(1, min(TASKS_PER_THREAD, items // together // threads)) if threads > 1 else 1
    )


def map_on_threads(function: Callable[[Job], Result], jobs: Iterable[Job], threads: int) -> list[Result]:
    """`map`, taking jobs one at a time. Kernels that a job runs stay on its thread."""
    stop, lock, numbered = np.zeros(1, np.int64), threading.Lock(), enumerate(jobs)
    results: dict[int, Result] = {}
    openmp = _openmp()

    def drain() -> None:
        _worker.pooled, _worker.stop = True, stop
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


def _own(workspace: Workspace) -> list[Any]:
    """The calling thread's records for the workspace, which hold whatever an earlier task left."""
    kept = _worker.workspaces
    if (records := kept.get(workspace)) is None:
        make, sizes = workspace
        records = [by_reference(fields) for fields in make(*sizes, _worker.stop)]
        if sum(map(size_in_bytes, records)) <= KEPT_BYTES:
            kept[workspace] = records
            if len(kept) > KEPT_WORKSPACES:
                del kept[next(iter(kept))]
    return records


def run_tasks(
    entry: Callable[..., None],
    shared: Sequence[Any],
    workspace: Workspace,
    tasks: Sequence[tuple[int, ...]],
    work: int,
) -> None:
    """Call `entry(*shared, *workspace, *task)` for every task. Each thread has a workspace of its own."""
    given = [by_reference(fields) for fields in shared]
    records: dict[int, list[Any]] = {}

    def run(task: tuple[int, ...]) -> None:
        if (thread := threading.get_ident()) not in records:
            records[thread] = _own(workspace)
        try:
            entry(*given, *records[thread], *task)
        except Exception as error:  # a running kernel raises nothing, so this is from the compiler
            raise CompileError(f"Numba raised {type(error).__name__}") from error
        if _worker.stop[0]:
            raise InterruptedError  # the outputs are half written

    threads = min(thread_count(work), len(tasks))
    if _worker.pooled or (threads == 1 and work < BRIEF_WORK):
        for task in tasks:
            run(task)
    else:
        map_on_threads(run, tasks, threads)
