"""Running kernels on as many threads as torch uses, in a way that Ctrl-C can stop.

Kernels release the GIL, so plain threads do. A pool lives for one call, which is safe under `fork`.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch

from .linalg import Ints
from .records import by_reference

# Work is counted in entries of the designs fitted. Below this, about a millisecond, threads cost more than they gain.
SMALL_WORK = 2_000_000
# Several tasks for each thread even out their loads.
TASKS_PER_THREAD = 8


def thread_count(work: int) -> int:
    return 1 if work < SMALL_WORK else torch.get_num_threads()


def split(count: int, parts: int) -> list[tuple[int, int]]:
    """At most `parts` nearly equal ranges that cover `range(count)`; one empty range for 0."""
    parts = max(1, min(parts, count))
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def item_ranges(items: int, work: int) -> list[tuple[int, int]]:
    return split(items, thread_count(work) * TASKS_PER_THREAD)


def run_tasks(
    entry: Callable[..., None], arguments: Callable[[Ints], Sequence[Any]], tasks: Sequence[tuple[int, ...]], work: int
) -> None:
    """Call `entry(*arguments(stop), *task)` for every task. Each thread makes its own arguments, once."""
    stop = np.zeros(1, np.int64)
    pending = list(reversed(tasks))

    def drain() -> None:
        records = [by_reference(fields) for fields in arguments(stop)]
        while not stop[0]:
            try:
                task = pending.pop()
            except IndexError:
                return
            entry(*records, *task)

    if work < SMALL_WORK:
        drain()
        return
    # Even one worker gets its own thread, because only an idle main thread can hear a signal.
    threads = min(thread_count(work), len(tasks))
    with ThreadPoolExecutor(threads, "jcvma") as pool:
        try:
            workers = [pool.submit(drain) for _ in range(threads)]
            while wait(workers, timeout=0.25).not_done:
                pass
            for worker in workers:
                worker.result()
        finally:
            stop[0] = 1
