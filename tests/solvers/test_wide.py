"""Many columns: long chains of nested candidates, and pivots whose updates wait."""

import io
import sys
import threading

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch import _solvers
from jcvma_torch._core import progress
from jcvma_torch._solvers import compiled

from ..helpers import assert_exact, ignore_rank, simulated


def table(kind, n, K=48):
    X, y = simulated(n, K)
    if kind == "rare dummies":  # some vanish in a fold, and one column is a copy
        X[:, 8:] = X[:, 8:] > np.linspace(0.5, 3, K - 8)
        X[:, 20] = X[:, 19]
    return (X.round(), y.round()) if kind == "tied" else (X, y)


@ignore_rank
@pytest.mark.parametrize("kind", ["plain", "rare dummies", "tied"])
@pytest.mark.parametrize(("n", "tau"), [(60, 0.5), (1600, 0.2)])
def test_a_chain_is_exact_and_the_start_does_not_matter(monkeypatch, kind, n, tau):
    X, y = table(kind, n)
    chained = assert_exact(X, y, tau, 1, "compiled", every=67)
    monkeypatch.setattr(compiled.shortcuts, "CHAIN_LENGTH", 10**6)
    shared = jt.jcvma(X, y, tau, folds=np.arange(n) % 3, smoothing=0)
    assert_close(chained.oof, shared.oof, rtol=1e-7, atol=1e-7)


@ignore_rank
@pytest.mark.parametrize("kind", ["plain", "rare dummies", "tied"])
@pytest.mark.parametrize(
    ("n", "candidates", "every"),
    [(130, "nested", 41), (900, "nested", 101), (900, [range(70), range(81)], 3)],
)
def test_delayed_updates_are_exact(kind, n, candidates, every):
    assert_exact(*table(kind, n, 81), 0.7, 1, "compiled", every=every, candidates=candidates)


def test_a_chain_gives_the_same_smoothed_fits_on_two_threads():
    X, y = table("plain", 1200)
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            results.append(jt.jcvma(X, y, 0.3).oof)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(*results)


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("order_on", ["all", "train"])
def test_a_long_call_shows_its_progress_on_a_terminal_only(engine, monkeypatch, terminal, order_on):
    complete = threading.Event()

    class Screen(io.StringIO):
        def isatty(self):
            return terminal

        def write(self, text):
            if "36 of 36 regressions" in text:
                complete.set()
            return super().write(text)

    def slow_weights(*args, solve=_solvers.solve_weights):
        complete.wait(30 * terminal)
        return solve(*args)

    monkeypatch.setattr(_solvers, "solve_weights", slow_weights)
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    for name, value in {"DELAY": 0, "INTERVAL": 0.01, "BRIEF": 0}.items():
        monkeypatch.setattr(progress, name, value)
    jt.jcvma(*simulated(40, 2), [0.3, 0.6], order="correlation", order_on=order_on, engine=engine)
    assert complete.is_set() == terminal == ("Fitting" in screen.getvalue())
