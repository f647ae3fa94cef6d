"""A progress bar for the fits of a long call, on a terminal only."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# The bar appears after this many seconds, and is then drawn this often.
DELAY = 2.0
INTERVAL = 0.25
# A call with fewer rows times columns times fits ends well within the delay, and is spared the thread.
BRIEF = 10**7

Counts = list[Callable[[], int]]


def _draw(counts: Counts, fits: int, finished: threading.Event) -> None:
    if finished.wait(DELAY):
        return
    from tqdm import tqdm

    # Later candidates are wider and slower, so an estimate of the time left would mislead.
    with tqdm(total=fits, leave=False, bar_format="Fitting: |{bar}| {n:,} of {total:,} regressions") as bar:
        while not finished.is_set():
            bar.n = sum(count() for count in counts)
            bar.refresh()
            finished.wait(INTERVAL)


@contextmanager
def progress(fits: int, entries: int) -> Iterator[Counts | None]:
    """A list to which each solve adds a count of its finished fits; None if no bar could appear.

    Compiled kernels cannot call back, so a thread of its own reads the counts.
    """
    if fits * entries < BRIEF or not getattr(sys.stderr, "isatty", bool)():
        yield None
        return
    counts: Counts = []
    finished = threading.Event()
    drawer = threading.Thread(target=_draw, args=(counts, fits, finished), daemon=True)
    drawer.start()
    try:
        yield counts
    finally:
        finished.set()
        drawer.join()
