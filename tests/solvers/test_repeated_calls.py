"""A call keeps its workspaces, and what followed from its folds and candidates. No later call may notice."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._core import memory
from jcvma_torch._solvers.compiled.runtime import threads

from ..helpers import both_losses, both_smoothings, ignore_rank, simulated


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@ignore_rank
@pytest.mark.filterwarnings("ignore::jcvma_torch.ConvergenceWarning")
@both_losses
@both_smoothings
def test_an_earlier_call_leaves_no_trace(p, smoothing):
    def results(X, y, **options):
        X = torch.tensor(X, requires_grad=True)
        fit = jt.jcvma(X, y, 0.3, p, smoothing=smoothing, **options)
        return fit.oof, fit.weights, *torch.autograd.grad(fit.cv_loss, X)

    X, y = simulated(333, 5)
    some = {"sample_weight": np.arange(333) % 7 > 0}  # fewer rows than the workspace has held
    expected = in_a_new_thread(lambda: results(X, y, **some))
    for earlier in ((1e150 * X, 1e300 * (y > 3) + y), (0 * X, 0 * y), (X.round(), -y.round())):
        results(*earlier)
        assert_close(results(X, y, **some), expected, rtol=0, atol=0)


def test_folds_and_candidates_that_change_in_place_are_read_again(monkeypatch):
    (X, y), labels, mask = simulated(), np.arange(60) % 3, jt.nested(4).numpy()
    before = jt.jcvma(X, y, candidates=mask, folds=labels).oof
    labels[:20], mask[1] = 0, [False, False, True, True]
    after = jt.jcvma(X, y, candidates=mask, folds=labels).oof
    monkeypatch.setattr(memory, "MOST_ENTRIES", 0)
    assert torch.equal(after, jt.jcvma(X, y, candidates=mask, folds=labels).oof)
    assert not torch.equal(after, before)


def test_what_was_kept_in_inference_mode_serves_a_backward_pass():
    X, y = map(torch.tensor, simulated(47, 6))
    labels = torch.arange(47) % 4
    with torch.inference_mode():
        jt.jcvma(X, y, folds=labels)
    jt.jcvma(X.requires_grad_(), y, folds=labels).cv_loss.backward()
    assert X.grad.any()


def test_a_thread_keeps_only_a_few_small_workspaces():
    def kept():
        for n in [*range(20, 30), 30_000]:
            jt.regress(*simulated(n))
        return [sizes[0] for _, sizes in threads._worker.workspaces]

    assert in_a_new_thread(kept) == list(range(30 - threads.KEPT_WORKSPACES, 30))
