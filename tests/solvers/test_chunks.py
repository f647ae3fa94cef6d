"""Chunks follow a device's free memory, and one that runs out of it is halved."""

from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._autograd import fits as adjoints
from jcvma_torch._core import batching
from jcvma_torch._solvers import tensor
from jcvma_torch._solvers.tensor import fits

from ..helpers import simulated


def short_of_memory(monkeypatch, module, name, size_of, most, error=torch.OutOfMemoryError):
    """Make a function fail on more than `most` things. Returns the sizes that it is then called with."""
    function, sizes = getattr(module, name), []

    def limited(*args):
        sizes.append(size_of(*args))
        result = function(*args)  # failing afterwards shows that no half-done work is kept
        if sizes[-1] > most:
            raise error("out of memory")
        return result

    monkeypatch.setattr(module, name, limited)
    return sizes


def fit_and_gradient(**options):
    X, y = (torch.tensor(part, requires_grad=True) for part in simulated(50, 3, batch=(4,)))
    fit = jt.jcvma(X, y, [0.2, 0.7], engine="tensor", **options)
    return fit.oof, fit.weights, fit.coef, fit.converged, torch.autograd.grad(fit.cv_loss.sum(), (X, y))


@pytest.mark.parametrize("options", [{}, {"p": 2, "penalty": 0.5}])
@pytest.mark.parametrize(
    ("module", "name", "size_of", "most"),
    [
        (fits, "_prepare", lambda problem, table, widest, *_: len(widest), 7),
        (fits, "_solve", lambda problem, designs, tau, *_: tau.numel(), 20),
        (tensor, "solve_weights", lambda problem: len(problem.y), 3),
        (adjoints, "_Fits", lambda problem, solution, listed, *_: listed.shape[1], 3),
    ],
    ids=["designs", "fits", "weights", "backward"],
)
def test_running_out_of_memory_halves_the_chunk_and_goes_on(
    monkeypatch, module, name, size_of, most, options
):
    expected = fit_and_gradient(**options)
    sizes = short_of_memory(monkeypatch, module, name, size_of, most)
    assert_close(fit_and_gradient(**options), expected, rtol=1e-8, atol=1e-8)
    assert sizes[0] > most and sizes[1] == (sizes[0] + 1) // 2


def test_the_weights_alone_are_halved_too(monkeypatch):
    predictions, y = simulated(50, 3, batch=(8,))
    expected = jt.simplex_weights(predictions, y, engine="tensor")
    sizes = short_of_memory(monkeypatch, tensor, "solve_weights", lambda problem: len(problem.y), 2)
    assert_close(jt.simplex_weights(predictions, y, engine="tensor"), expected)
    assert sizes == [8, 4, 2, 2, 2, 2]


@pytest.mark.parametrize(("error", "retried"), [(torch.OutOfMemoryError, True), (RuntimeError, False)])
def test_an_error_that_halving_cannot_cure_is_raised(monkeypatch, error, retried):
    sizes = short_of_memory(monkeypatch, tensor, "solve_weights", lambda problem: len(problem.y), 0, error)
    with pytest.raises(error, match="out of memory"):
        fit_and_gradient()
    assert sizes == ([8, 4, 2, 1] if retried else [8])


def test_the_cpus_own_error_counts_as_running_out():
    def allocate(some):
        return len(torch.empty(2**58 if some.stop - some.start > 2 else 1))

    assert batching.in_chunks(allocate, slice(0, 4)) == [1, 1]


def test_a_devices_chunks_grow_with_its_free_memory_and_with_what_torch_keeps_for_reuse(monkeypatch):
    def chunk(free, reserved, allocated):
        backend = SimpleNamespace(
            mem_get_info=lambda device: (free, 2**40),
            memory_reserved=lambda device: reserved,
            memory_allocated=lambda device: allocated,
        )
        with monkeypatch.context() as patch:
            patch.setattr(torch, "cuda", backend)
            return batching.chunk_size(1000, torch.device("cuda"))

    small = chunk(8_000_000, 0, 0)
    assert 100 < small < 1000  # a part of the 1,000 that would fill it
    assert chunk(32_000_000, 0, 0) == chunk(8_000_000, 30_000_000, 6_000_000) == 4 * small
    assert chunk(0, 0, 0) == 1


def test_less_free_memory_gives_smaller_chunks_and_the_same_results(monkeypatch):
    sizes = short_of_memory(monkeypatch, fits, "_solve", lambda problem, designs, tau, *_: tau.numel(), 10**6)
    results, largest = [], []
    for free in (2**30, 2**20):
        monkeypatch.setattr(batching, "free_bytes", lambda device, free=free: free)
        results.append(fit_and_gradient())
        largest.append(max(sizes))
        sizes.clear()
    assert largest[1] < largest[0] / 2
    assert_close(*results, rtol=1e-8, atol=1e-8)
