"""What can be shown about other devices without one, and the tests that run where CUDA exists."""

import subprocess
import sys
from collections import Counter

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import jcvma_torch as jt
from jcvma_torch._autograd import weights_layer as _weights_layer
from jcvma_torch._core import inputs as _inputs

from ..helpers import both_losses, both_smoothings, simulated

SYNCHRONISING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_unique2",
    "equal",
    "_linalg_check_errors",
}


def fit_and_gradient(X, y, **options):
    X = X.clone().requires_grad_()
    fit = jt.jcvma(X, y, [0.3, 0.8], **options)
    return fit.oof, fit.weights, fit.predict(X), torch.autograd.grad(fit.cv_loss.sum() + fit.coef.sum(), X)[0]


@both_losses
@pytest.mark.parametrize(
    "options",
    [
        {"order": "pvalue"},
        {"candidates": "subsets", "smoothing": 0, "sample_weight": [1, 2] * 20, "folds": [0, 1, 2, 3] * 10},
        {"candidates": [[0], [1, 2]], "smoothing": 0.2, "folds": [(list(range(20)), list(range(20, 40)))]},
    ],
)
def test_no_tensor_is_made_on_the_default_device(engine, p, options):
    X, y = map(torch.tensor, simulated(40, 3, batch=(2,)))
    _weights_layer._layer.cache_clear()
    with torch.device("meta"):
        found = fit_and_gradient(X, y, p=p, engine=engine, **options)
    assert_close(found, fit_and_gradient(X, y, p=p, engine=engine, **options), equal_nan=True)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        indices = args[1] if name in ("index", "index_put", "index_put_") else ()
        by_mask = any(index is not None and index.dtype == torch.bool for index in indices)
        self.counts["sync" if name in SYNCHRONISING or by_mask else "other"] += 1
        return function(*args, **(kwargs or {}))


@both_losses
@both_smoothings
def test_about_one_synchronisation_for_each_iteration(monkeypatch, p, smoothing):
    from jcvma_torch._solvers.tensor import expectile, interior_point, simplex, smooth, weights

    iterations = []
    steps = [
        (interior_point, "factor_gram"),
        (simplex, "_price"),
        (expectile, "solve_factored"),
        (smooth, "solve_factored"),
        (weights, "factor_gram"),
    ]
    for module, name in steps:  # each is called once in an iteration of its solver
        step = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, step=step, **k: iterations.append(1) or step(*a, **k))
    totals = []
    for items in (1, 12):
        X, y = map(torch.tensor, simulated(100, 5, batch=(items,)))
        iterations.clear()
        with Operations() as operations:
            jt.jcvma(X, y, 0.3, p, smoothing=smoothing, engine="tensor")
        assert 0.5 * len(iterations) <= operations.counts["sync"] <= len(iterations) + 12
        totals.append(operations.counts.total())
    assert totals[1] < 3 * totals[0]  # twelve times the problems is not twelve times the operations


class UnfitForCuda(TorchDispatchMode):
    """Notes what CUDA refuses under `use_deterministic_algorithms`, or runs one matrix at a time."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__.rstrip("_")
        if (
            name in ("median", "nanmedian", "kthvalue", "put", "histc")
            or (name == "cumsum" and args[0].is_floating_point())
            or (name == "scatter_reduce" and args[4] == "prod")
            or (name in ("linalg_qr", "geqrf") and args[0].shape[-2] > 256)
        ):
            self.found.add(name)
        return function(*args, **(kwargs or {}))


@both_losses
def test_every_operation_is_deterministic_and_batched_on_cuda(p):
    X, y = map(torch.tensor, simulated(600, 3))
    with UnfitForCuda() as operations:
        found = fit_and_gradient(X, y, p=p, order="pvalue", engine="tensor")
    assert not operations.found
    assert_close(found, fit_and_gradient(X, y, p=p, order="pvalue"), rtol=1e-6, atol=1e-6)


@both_losses
def test_bags_and_constraints_keep_to_the_datas_device_and_to_what_cuda_runs(p):
    X, y = map(torch.tensor, simulated(40, 3))
    options = {"p": p, "bagging": 2, "constraints": lambda w: [w <= 0.45]}
    with UnfitForCuda() as operations, torch.device("meta"):
        found = fit_and_gradient(X, y, engine="tensor", **options)
    assert not operations.found
    assert_close(found, fit_and_gradient(X, y, **options), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("n", [1, 32, 33, 257, 1025, 9000])
def test_the_stand_ins_equal_torchs_own_operations(n):
    from jcvma_torch._core.whitening import qr_triangle
    from jcvma_torch._solvers.tensor.batched import median_where, running_sum

    matrices = torch.randn(2, n, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(n))
    values = matrices.mT
    assert_close(qr_triangle(matrices).abs(), torch.linalg.qr(matrices).R.abs())
    assert_close(running_sum(values), values.cumsum(-1))
    expected = torch.where(values > 0, values, torch.nan).nanmedian(-1, keepdim=True).values
    assert_close(median_where(values, values > 0), expected, equal_nan=True, rtol=0, atol=0)


def test_the_tensor_solvers_never_leave_torch(monkeypatch):
    X, y = map(torch.tensor, simulated(40, 3))
    expected = jt.jcvma(X, y).weights
    monkeypatch.setattr(_weights_layer, "MAX_LAYER_ENTRIES", 0)  # cvxpylayers itself uses SciPy on a CPU
    monkeypatch.setattr(torch.Tensor, "numpy", None)
    assert_close(jt.jcvma(X, y, engine="tensor").weights, expected)


def test_a_device_without_float64_gets_float32_results_of_a_float64_solve(monkeypatch):
    X, y = (torch.tensor(10 * part).long() for part in simulated())
    expected = jt.jcvma(X, y).coef.float()
    monkeypatch.setattr(_inputs, "NO_FLOAT64", ("cpu",))
    assert torch.equal(jt.jcvma(X, y).coef, expected)


def test_tensors_on_two_devices_are_refused():
    with pytest.raises(ValueError, match="X on cpu, y on meta"):
        jt.jcvma(torch.ones(9, 2), torch.ones(9, device="meta"))


ACCELERATORS = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}


@both_losses
@both_smoothings
@pytest.mark.parametrize(
    "device",
    [
        pytest.param(d, marks=pytest.mark.skipif(not there, reason=f"no {d}"))
        for d, there in ACCELERATORS.items()
    ],
)
def test_an_accelerator_agrees_with_the_cpu(device, p, smoothing):
    X, y = (torch.tensor(part).float() for part in simulated(100, 5, batch=(8,)))
    found = fit_and_gradient(X.to(device), y.to(device), p=p, smoothing=smoothing)
    assert {result.device.type for result in found} == {device}
    assert_close(
        found, fit_and_gradient(X, y, p=p, smoothing=smoothing), check_device=False, rtol=1e-4, atol=1e-4
    )


def test_heavy_libraries_load_only_when_used():
    program = """
import sys, jcvma_torch as jt
heavy = {"torch", "numba", "cvxpy", "lightning", "sklearn", "pandas", "matplotlib"}
loaded = lambda: heavy & set(sys.modules)
assert not loaded(), loaded()
jt.JCVMA(), jt.jcvma
assert loaded() == {"torch"}, loaded()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
