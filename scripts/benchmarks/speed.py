"""Time JCVMA beside its peers: `python scripts/benchmarks/speed.py [SECTION ...]`, on an idle machine.

Our side is the whole of JCVMA, weights included; a peer's side is only its candidate fits.
Everything runs on one thread unless a line says otherwise.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from peers import installed, peer_seconds
from workloads import Workload, best_seconds, dgp1, red_wine, report

import jcvma_torch as jt

ITEMS = 500


def on_threads(threads: int, run: Callable[[], object]) -> None:
    torch.set_num_threads(threads)
    run()
    torch.set_num_threads(1)


def compare(
    what: str,
    fit: Callable[[], object],
    work: Workload,
    name: str,
    tau: float = 0.5,
    peer_items: int = 1,
    turns: int = 5,
) -> None:
    """Time our `fit` of all of `work`, and the peer on its first items, each by its best time for one item.

    The two take turns, so that a slow spell of the machine hits them alike.
    """
    if not installed(name):
        report(what, f"({name} is not installed)")
        return
    ours, peer = np.inf, np.inf
    for _ in range(turns):
        ours = min(ours, best_seconds(fit, repeats=1)[0] / len(work))
        peer = min(peer, peer_seconds(name, work.first(peer_items), tau))
    report(f"{what}: {1e3 * ours:.4g} ms; {name} {1e3 * peer:.4g} ms", f"{peer / ours:.3g} x as fast")


def w() -> None:
    """Workload W: 500 replications of 400 rows, 16 nested candidates and 5 folds"""
    work = dgp1(ITEMS)
    for tau in (0.5, 0.05):
        exact, smoothed = partial(work.fit, tau), partial(work.fit, tau, 1, "auto")
        compare(f"p=1 tau={tau}", exact, work, "quantreg br", tau, peer_items=50)
        compare(f"p=1 tau={tau}", exact, work, "pinball-qr fnb", tau, peer_items=20)
        compare(f"p=1 tau={tau}", exact, work, "scikit-learn", tau, turns=3)
        for name in ("quantreg br", "conquer"):
            compare(f"p=1 tau={tau} smoothed", smoothed, work, name, tau, peer_items=50, turns=3)
        compare(f"p=2 tau={tau}", partial(work.fit, tau, 2), work, "NumPy loop", tau, peer_items=100)


def small_calls() -> None:
    """W with one replication in each call, over W in one call"""
    work = dgp1(ITEMS)
    tracked = replace(work, X=work.X.clone().requires_grad_())

    def fit(parts: list[Workload], tau: float, smoothing: float | str) -> None:
        for part in parts:
            loss = part.fit(tau, 1, smoothing).cv_loss
            if loss.requires_grad:
                torch.autograd.grad(loss.sum(), part.X)

    for whole, what in ((work, "forward"), (tracked, "forward and backward")):
        singles = [replace(whole, X=X, y=y) for X, y in zip(whole.X, whole.y, strict=True)]
        for tau, smoothing in product((0.5, 0.05), (0, "auto")):
            batch, alone = best_seconds(*(partial(fit, each, tau, smoothing) for each in ([whole], singles)))
            report(
                f"tau={tau} smoothing={smoothing} {what}: {1e3 * alone / ITEMS:.3g} ms",
                f"{alone / batch:.3g} x its share of the batch",
            )


def _fit_half(half: int, *args: Any) -> None:
    _halves()[half].fit(*args)


@cache
def _halves() -> list[Workload]:
    work = dgp1(ITEMS)
    return [replace(work, X=X, y=y) for X, y in zip(work.X.chunk(2), work.y.chunk(2), strict=True)]


def threads() -> None:
    """W on two threads. Two processes that share nothing show what the machine's second core can give"""
    work = dgp1(ITEMS)
    with get_context("spawn").Pool(2, torch.set_num_threads, (1,)) as pool:
        for args in ((0.5, 1, 0), (0.05, 1, 0), (0.5, 1, "auto"), (0.05, 2, 0)):
            one, two, apart = best_seconds(
                *(partial(on_threads, count, partial(work.fit, *args)) for count in (1, 2)),
                partial(pool.starmap, _fit_half, [(half, *args) for half in (0, 1)]),
                repeats=12,
            )
            figures = f"{one / two:.3g} x one thread; two processes {one / apart:.3g} x"
            report("tau={} p={} smoothing={}".format(*args), figures)


def leave_one_out() -> None:
    """W with 400 folds (the paper's JMA) over W with 5"""
    work = dgp1(100)
    for p in (1, 2):
        for tau in (0.5, 0.05):
            five, all_ = best_seconds(
                *(partial(work.fit, tau, p, folds=folds) for folds in (5, 400)), repeats=3
            )
            report(f"p={p} tau={tau}: {1e3 * all_ / len(work):.3g} ms", f"{all_ / five:.3g} x five folds")


def gradients() -> None:
    """W, forward and backward through cv_loss, over a forward pass that tracks no gradient"""
    work = dgp1(ITEMS)
    tracked = replace(work, X=work.X.clone().requires_grad_(), y=work.y.clone().requires_grad_())

    def both(*args: object) -> None:
        torch.autograd.grad(tracked.fit(*args).cv_loss.sum(), (tracked.X, tracked.y))

    for args in ((0.5, 1, 0), (0.05, 1, 0), (0.5, 1, "auto"), (0.5, 2, 0), (0.05, 2, 0), (0.05, 2, "auto")):
        forward, whole = best_seconds(partial(work.fit, *args), partial(both, *args), repeats=3)
        report("tau={} p={} smoothing={}".format(*args), f"{whole / forward:.3g} x forward")


def transforms() -> None:
    """`vmap(grad(f))` on 200 samples of W, over the batched gradient"""
    work = dgp1(200)

    def loss(X: torch.Tensor, y: torch.Tensor, *args: Any) -> torch.Tensor:
        return replace(work, X=X, y=y).fit(*args).cv_loss

    def batched(*args: Any) -> torch.Tensor:
        X = work.X.clone().requires_grad_()
        return torch.autograd.grad(loss(X, work.y, *args).sum(), X)[0]

    def mapped(*args: Any) -> torch.Tensor:
        return torch.func.vmap(torch.func.grad(lambda X, y: loss(X, y, *args)))(work.X, work.y)

    for args in ((0.5, 1, 0), (0.5, 1, "auto"), (0.05, 2, 0)):
        torch.testing.assert_close(mapped(*args), batched(*args), rtol=0, atol=1e-10)
        plain, transformed = best_seconds(partial(batched, *args), partial(mapped, *args), repeats=3)
        report("tau={} p={} smoothing={}".format(*args), f"{transformed / plain:.3g} x the batched gradient")


def bagging() -> None:
    """W with 16 bags over W without"""
    work = dgp1(ITEMS)
    for p in (1, 2):
        for tau in (0.5, 0.05):
            plain, bagged = best_seconds(*(partial(work.fit, tau, p, bagging=bags) for bags in (0, 16)))
            report(f"p={p} tau={tau}: {1e3 * bagged / len(work):.3g} ms", f"{bagged / plain:.3g} x plain")


def ridge() -> None:
    """W with a ridge penalty over W without"""
    work = dgp1(ITEMS)
    for p, tau, smoothing in product((1, 2), (0.5, 0.05), (0, "auto")):
        runs = (partial(work.fit, tau, p, smoothing, penalty=each) for each in (None, 1.0, 100.0))
        plain, weak, strong = best_seconds(*runs, repeats=3)
        report(
            f"p={p} tau={tau} smoothing={smoothing}",
            f"{weak / plain:.3g} x at 1; {strong / plain:.3g} x at 100",
        )


def lasso() -> None:
    """A cross-validated path of 20 median lassos on 120 rows of 124 columns, against scikit-learn's loop"""
    from sklearn.linear_model import QuantileRegressor

    work = dgp1(1, 120, 124)
    X = work.X[0].numpy()
    y = work.y[0].numpy()
    path = np.geomspace(20, 1, 20)
    found = {}

    def loop() -> None:
        for fold, l1 in product(range(-1, 5), path):
            train = work.labels.numpy() != fold
            found[fold, l1] = QuantileRegressor(alpha=l1 / train.sum()).fit(X[train], y[train]).coef_

    ours = partial(replace(work, masks=torch.ones(20, 124, dtype=torch.bool)).fit, l1=path[:, None])
    exact, smoothed, peer = best_seconds(ours, partial(ours, smoothing="auto"), loop, repeats=3)
    np.testing.assert_allclose(ours().candidate_coef[0], [found[-1, l1] for l1 in path], atol=1e-6)
    report(f"exact: {exact:.3g} s; scikit-learn {peer:.3g} s", f"{peer / exact:.3g} x as fast")
    report(f"smoothed: {smoothed:.3g} s", f"{peer / smoothed:.3g} x as fast")


def many_columns() -> None:
    """The median with candidates="auto" on 200 rows, for ten times the columns"""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 20_000))
    y = X[:, :3].sum(1) + rng.normal(size=200)
    fits = {
        "jcvma": partial(jt.jcvma, candidates="auto"),
        "the estimator": jt.JCVMARegressor(candidates="auto").fit,
    }
    for name, fit in fits.items():
        small, big = best_seconds(partial(fit, X[:, :2_000], y), partial(fit, X, y), repeats=2)
        report(f"{name}: 2,000 columns {small:.3g} s, 20,000 {big:.3g} s", f"{big / small:.3g} x as long")
    report(
        "the process's peak memory so far",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.3g} GB",
    )


def _against_stock(work: Workload, **options: Any) -> None:
    def both(predictions: torch.Tensor, p: int, engine: str) -> torch.Tensor:
        weights = jt.simplex_weights(predictions, work.y, 0.5, p, engine=engine, **options)
        torch.autograd.grad(weights.square().sum(), predictions)
        return weights

    for p in (1, 2):
        runs = [
            partial(both, work.fit(0.5, p).oof.requires_grad_(), p, engine) for engine in ("auto", "diffcp")
        ]
        torch.testing.assert_close(runs[0](), runs[1](), rtol=0, atol=1e-2)
        exact, stock = (seconds / len(work) for seconds in best_seconds(*runs, repeats=3))
        what = f"p={p}, {len(work)} in a call: {1e3 * exact:.3g} ms; stock {1e3 * stock:.3g} ms"
        report(what, f"{stock / exact:.3g} x as fast")


def layer() -> None:
    """The weights layer on 32 replications of W, forward and backward, against stock cvxpylayers"""
    _against_stock(dgp1(32))


def constraints() -> None:
    """The weights layer with a cap on each weight, a floor on one and a cap on a group, likewise"""
    for items in (32, 1):
        _against_stock(dgp1(items), constraints=lambda w: [w <= 0.25, w[0] >= 0.05, w[8:].sum() <= 0.5])


def tensor() -> None:
    """The tensor engine on W: two CPU threads, and CUDA where there is one"""
    work = dgp1(100)
    fit = partial(on_threads, 2, partial(work.fit, engine="tensor"))
    compare("p=1 tau=0.5 CPU", fit, work, "quantreg br", peer_items=50)
    if torch.cuda.is_available():
        large = dgp1(2000)
        moved = replace(large, X=large.X.cuda(), y=large.y.cuda())
        torch.testing.assert_close(moved.fit().cv_loss.cpu(), large.fit().cv_loss)
        what = f"p=1 tau=0.5 {torch.cuda.get_device_name()}"
        compare(what, lambda: moved.fit().cv_loss.cpu(), large, "quantreg br", peer_items=50)


def large() -> None:
    """One table with 20 nested candidates"""
    work, huge = dgp1(1, 100_000, 19), dgp1(1, 1_000_000, 19)
    small, big = best_seconds(work.fit, huge.fit)
    compare("100,000 rows", work.fit, work, "quantreg pfn", turns=2)
    report(f"1,000,000 rows: {big:.3g} s", f"{big / small:.3g} x 100,000 rows")


def wide(data: Path | None) -> None:
    """Many candidates, and ties"""
    cases = {
        "100 nested on 2,000 rows": dgp1(1, 2000, 99),
        "1,024 subsets on 500 rows": dgp1(1, 500, 10, subsets=True),
    }
    if data:
        cases["wine"] = red_wine(data)
    for what, work in cases.items():
        for name in ("quantreg br", "quantreg fnb"):
            compare(what, work.fit, work, name, turns=2)


def very_wide(data: Path | None) -> None:
    """Hundreds of columns"""
    small, big = best_seconds(dgp1(1, 3000, 199).fit, dgp1(1, 3000, 399).fit, repeats=2)
    report(f"3,000 rows: 200 nested {small:.3g} s, 400 nested {big:.3g} s", f"{big / small:.3g} x as long")
    if data and find_spec("lightgbm"):
        from lightgbm import LGBMRegressor

        table = pd.read_csv(data / "AmesHousing.txt", sep="\t").drop(columns=["Order", "PID"])
        y, trees = (
            table.pop("SalePrice"),
            LGBMRegressor(objective="quantile", alpha=0.5, n_jobs=1, verbose=-1),
        )
        dummies = pd.get_dummies(table).to_numpy(float)
        with warnings.catch_warnings(action="ignore"):
            own, peer = best_seconds(
                partial(jt.JCVMARegressor().fit, table, y), partial(trees.fit, dummies, y), repeats=2
            )
        report(f"Ames, the estimator: {own:.3g} s; LightGBM {peer:.3g} s", f"{own / peer:.3g} x as long")


def levels() -> None:
    """99 levels in one call over the median alone, with 16 nested candidates"""
    for n in (400, 2000, 10_000, 50_000):
        work = dgp1(1, n)
        one, many = best_seconds(work.fit, partial(work.fit, np.arange(1, 100) / 100), repeats=5)
        report(f"{n:,} rows: {many:.3g} s", f"{many / one:.3g} x one level")


def command() -> None:
    """`jcvma fit` on 200 rows of 5 columns, over a process that only imports torch"""
    work = dgp1(1, 200, 5)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "small.csv")
        pd.DataFrame(work.X[0].numpy()).add_prefix("x").assign(y=work.y[0].numpy()).to_csv(file, index=False)
        programs = (["-c", "import torch"], ["-m", "jcvma_torch", "fit", str(file), "--target", "y"])
        run = partial(subprocess.run, check=True, capture_output=True)
        bare, fit = best_seconds(*(partial(run, [sys.executable, *each]) for each in programs))
    report(f"the command {fit:.3g} s; torch {bare:.3g} s", f"{fit / bare:.3g} x as long")


if __name__ == "__main__":
    sections = {
        run.__name__: run
        for run in (
            w,
            small_calls,
            threads,
            leave_one_out,
            gradients,
            transforms,
            bagging,
            ridge,
            lasso,
            many_columns,
            layer,
            constraints,
            tensor,
            large,
            wide,
            very_wide,
            levels,
            command,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(sections)}; default all"
    )
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the tables of docs/performance.md")
    given = parser.parse_args()
    chosen = given.sections or list(sections)
    if unknown := set(chosen) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    torch.set_num_threads(1)
    for p in (1, 2):
        dgp1(1).fit(p=p)
    for name in chosen:
        print(sections[name].__doc__)
        sections[name](*([given.data] if name in ("wide", "very_wide") else []))
