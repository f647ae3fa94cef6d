"""Memory, start-up and interruption, each measured in a fresh process (Linux)."""

import os
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import time

GB = 2**20  # in the kilobytes of `ru_maxrss`


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / GB


def imports() -> str:
    import torch  # noqa: F401

    start = time.perf_counter()
    from jcvma_torch import JCVMA, jcvma  # noqa: F401

    return f"import after torch: {time.perf_counter() - start:.3f} s"


def first_call(cache: str) -> str:
    from workloads import dgp1

    work, start = dgp1(1), time.perf_counter()
    work.fit(smoothing="auto")
    return f"first call, {cache} cache: {time.perf_counter() - start:.1f} s"


def replications(engine: str) -> str:
    from workloads import dgp1

    dgp1(1).fit(engine=engine)
    work = dgp1(5000)
    with open("/proc/self/clear_refs", "w") as reset_peak:
        reset_peak.write("5")
    before = peak()
    fit = work.fit(smoothing="auto", engine=engine)
    results = sum(getattr(field, "nbytes", 0) for field in vars(fit).values()) / 2**30
    return f"5,000 replications of W, {engine}: {peak() - before - results:.2f} GB beyond inputs and results"


def million_rows() -> str:
    from workloads import dgp1

    dgp1(1, 1_000_000, 19).fit()
    return f"1,000,000 rows, 20 candidates: the process peaks at {peak():.2f} GB"


def interrupt(shape: str) -> str:
    from workloads import dgp1

    dgp1(1).fit(smoothing="auto")
    work = dgp1(*map(int, shape.split("x")))
    threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.perf_counter()
    try:
        work.fit(tau=[0.1, 0.3, 0.5], smoothing="auto")
    except KeyboardInterrupt:
        return f"Ctrl-C in a fit of {shape}: stops after {time.perf_counter() - start - 1.5:.2f} s"
    raise SystemExit("the fit ended before it could be interrupted")


if __name__ == "__main__":
    if sys.argv[1:] in (["-h"], ["--help"]):
        print(__doc__, "Run it without arguments.")
        sys.exit()
    if len(sys.argv) > 1:
        print(globals()[sys.argv[1]](*sys.argv[2:]))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        for measure in (
            "imports",
            "first_call empty",
            "first_call full",
            "replications compiled",
            "replications tensor",
            "million_rows",
            "interrupt 1x1000000x19",
            "interrupt 1x5000x400",
            "interrupt 3000x400x15",
        ):
            command = [sys.executable, __file__, *measure.split()]
            subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": folder})
