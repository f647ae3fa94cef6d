"""Constrained weights against HiGHS and Clarabel, which read the same cvxpy constraints for themselves."""

import copy
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse
from torch.autograd import gradcheck
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._autograd import weights_layer
from jcvma_torch._solvers.auto import Automatic
from jcvma_torch._solvers.problem import CompileError

from .. import oracles
from ..helpers import both_losses, simulated

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:cvxpy.utilities.bounds")  # the oracle's

DATA = ("plain", "ties", "copies", "perfect")
RULES = ("cap", "one point", "repeated", "dense", "whole numbers", "equalities", "falling", "hidden equality")


def forecasts(n=40, count=5, seed=0, batch=()):
    rng = np.random.default_rng(seed)
    y = rng.standard_normal((*batch, n))
    noise = rng.standard_normal((*batch, n, count)) * np.linspace(0.3, 1.5, count)
    return y[..., None] * rng.uniform(0.5, 1, count) + noise, y


def drawn_constraints(rule, inside, rng):
    """About half of the drawn inequalities pass through the point `inside`."""
    count = len(inside)
    dense, some, cap = rng.standard_normal((2 * count, count)), rng.integers(1, count), rng.integers(1, count)
    whole, slack = dense.round(), 0.2 * rng.random(2 * count) * rng.integers(0, 2, 2 * count)
    return {
        "cap": lambda w: [w <= 1 / (cap + 1)],
        "one point": lambda w: [w <= 1 / count],
        "repeated": lambda w: [w >= 0.5 / count, w <= 1.5 / count, 3 * w >= 1.5 / count, w >= 0],
        "dense": lambda w: [dense @ w <= dense @ inside + slack],
        "whole numbers": lambda w: [k * whole @ w <= k * (whole @ inside + slack) for k in (1, 2)],
        "equalities": lambda w: [dense[:k] @ w == dense[:k] @ inside for k in (1, some)] + [cp.sum(w) == 1],
        "falling": lambda w: [w[1:] <= w[:-1]],
        "hidden equality": lambda w: [cp.sum(w[:some]) >= 0.5, cp.sum(w[some:]) >= 0.5],
    }[rule]


def best_weights(predictions, y, tau, p, constraints, weight=None):
    w, share = cp.Variable(predictions.shape[1]), np.ones(len(y)) if weight is None else weight
    sides = [side(y - predictions @ w) for side in (cp.pos, cp.neg)]
    under, over = sides if p == 1 else map(cp.square, sides)
    cost = share / share.sum() @ (tau * under + (1 - tau) * over)
    problem = cp.Problem(cp.Minimize(cost), [w >= 0, cp.sum(w) == 1, *constraints(w)])
    if p == 1:
        problem.solve(cp.HIGHS, primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10)
    else:
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return w.value


def assert_optimal(weights, predictions, y, tau, p, constraints, weight=None):
    w = cp.Variable(len(weights), value=np.asarray(weights))
    assert w.value.min() >= 0 and w.value.sum() == pytest.approx(1, abs=1e-14)
    assert max(np.max(each.violation()) for each in constraints(w)) < 1e-10
    found, best = (
        oracles.loss(y - predictions @ each, tau, p, weight)
        for each in (w.value, best_weights(predictions, y, tau, p, constraints, weight))
    )
    assert found == pytest.approx(best, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("p, engine", [(1, "compiled"), (1, "tensor"), (2, "auto")])
@pytest.mark.parametrize("rule", RULES)
def test_the_loss_is_that_of_an_independent_solver(monkeypatch, p, engine, rule):
    for number, kind in enumerate(DATA):
        rng = np.random.default_rng([RULES.index(rule), number, p, len(engine)])
        n, count, tau = rng.choice([2, 12, 70]), rng.choice([2, 4, 11]), rng.choice([0.02, 0.5, 0.9])
        predictions, y = forecasts(n, count, rng)
        inside = np.r_[1, rng.integers(0, 3, count - 1)]
        inside = inside / inside.sum()
        if kind == "ties":
            predictions, y = predictions.round(), y.round()
        elif kind == "copies":
            predictions[:, -1] = predictions[:, 0]
        elif kind == "perfect":
            y = predictions @ inside
        constraints, weight = drawn_constraints(rule, inside, rng), np.r_[1, rng.choice([0, 1, 2.5], n - 1)]
        unit, options = 10.0 ** rng.integers(-6, 7), {"constraints": constraints, "engine": engine}
        weights = jt.simplex_weights(unit * predictions, unit * y, tau, p, sample_weight=weight, **options)
        assert_optimal(weights, predictions, y, tau, p, constraints, weight)
        monkeypatch.setattr(weights_layer, "MAX_LAYER_ROWS", 0)  # building a layer is most of the cost


@both_losses
def test_a_batch_of_levels_in_jcvma_and_the_modules(engine, p):
    X, y = simulated(50, 4, batch=(2,))
    options = {"constraints": lambda w: [w <= 0.4, w[0] >= 0.1], "engine": engine}
    fit = jt.jcvma(X, y, [0.2, 0.7], p, **options)
    for item, level in np.ndindex(2, 2):
        oof = fit.oof[item, level].numpy()
        assert_optimal(fit.weights[item, level], oof, y[item], fit.tau[level], p, options["constraints"])
    assert_close(fit.coef, (fit.weights[..., None] * fit.candidate_coef).sum(-2))
    assert_close(jt.SimplexWeights(fit.tau, p, per_level=True, **options)(fit.oof, y), fit.weights)
    assert_close(copy.deepcopy(jt.JCVMA(fit.tau, p, **options)).fit(X, y).weights, fit.weights)
    assert_close(jt.JCVCriterion(fit.tau, p, **options)(X, y), fit.cv_loss)
    with pytest.raises(TypeError, match="finds no weights"):
        jt.CandidateFits(**options)


@both_losses
@pytest.mark.parametrize("place", [0, 4])
def test_a_wild_candidate_gets_next_to_no_weight_and_spoils_no_other(engine, p, place):
    predictions, y = forecasts()
    options = {"constraints": lambda w: [w <= 0.3], "engine": engine}
    predictions[:, place] *= 1e30
    found = jt.simplex_weights(predictions, y, 0.7, p, **options).numpy()
    tame = np.delete(predictions, place, 1)
    assert found[place] < 1e-29
    rest = y - found[place] * predictions[:, place]
    assert_optimal(np.delete(found, place), tame, rest, 0.7, p, options["constraints"])


@both_losses
def test_a_candidate_with_one_wild_prediction_gets_the_least_that_it_must(engine, p):
    predictions, y = forecasts()
    predictions[0, 0] = 1e12
    found = jt.simplex_weights(predictions, y, 0.7, p, constraints=lambda w: [w[1:] <= w[:-1]], engine=engine)
    assert found.tolist() == pytest.approx([0.2] * 5, abs=1e-9)


@both_losses
@pytest.mark.parametrize(
    "constraints, bagging",
    [
        (lambda w: [w <= 0.35, w[4] >= 0.1], 0),
        (lambda w: [w[0] <= 0.2, w[0] + w[1] <= 0.5, w[1] <= 0.3, 2 * w[0] <= 0.4], 0),
        (lambda w: [w[0] == w[3], w[0] + w[1] <= 0.4, w[2] + w[3] + w[4] <= 0.6], 0),
        (lambda w: [w <= 0.35], 3),
    ],
    ids=["bounds", "redundant", "equalities", "bagged"],
)
def test_gradients_where_constraints_are_active(engine, p, constraints, bagging):
    def weights(predictions, y, weight, constraints=constraints):
        options = {"constraints": constraints, "bagging": bagging, "engine": engine}
        return jt.simplex_weights(predictions, y, 0.7, p, sample_weight=weight, **options)

    arrays = *forecasts(25, seed=3, batch=(2,)), np.random.default_rng(0).uniform(0.5, 2, (2, 25))
    inputs = [torch.tensor(array, requires_grad=True) for array in arrays]
    assert ((weights(*inputs) - weights(*inputs, None)).abs().amax(1) > 0.02).all()
    assert torch.autograd.grad(weights(*inputs).square().sum(), inputs[1])[0].any()
    torch.manual_seed(0)
    assert gradcheck(weights, inputs, atol=1e-7, rtol=1e-4, fast_mode=True)


@both_losses
def test_gradients_of_a_constrained_fit(p):
    def results(X, y):
        fit = jt.jcvma(X, y, 0.4, p, folds=3, constraints=lambda w: [w <= 0.45, w[0] >= 0.2])
        return torch.cat([fit.coef, fit.weights, fit.cv_loss[None]])

    torch.manual_seed(0)
    assert gradcheck(results, [torch.tensor(a, requires_grad=True) for a in simulated(30, 3)], fast_mode=True)


@both_losses
def test_weights_that_the_constraints_fix_are_exact_and_have_no_gradient(p):
    predictions, y = (torch.tensor(array, requires_grad=True) for array in forecasts(count=4))
    for cap in (0.25, 0.25 - 1e-11):
        weights = jt.simplex_weights(predictions, y, p=p, constraints=lambda w, cap=cap: w <= cap)
        assert weights.tolist() == pytest.approx([0.25] * 4, abs=1e-15 + 4 * (0.25 - cap))
        assert not torch.autograd.grad(weights[0], predictions)[0].any()


@both_losses
def test_the_layers_own_problem_holds_the_constraints(monkeypatch, p):
    layers, forward = [], weights_layer.CvxpyLayer.forward
    monkeypatch.setattr(
        weights_layer.CvxpyLayer, "forward", lambda *a, **k: layers.append(a[0]) or forward(*a, **k)
    )
    ours, stock = (
        jt.simplex_weights(*forecasts(), 0.7, p, constraints=lambda w: [w <= 0.3], engine=engine)
        for engine in ("auto", "diffcp")
    )
    assert len(layers) == 2 and ours.max().item() == pytest.approx(0.3, abs=1e-15)
    assert_close(stock, ours, rtol=0, atol=1e-4)


def test_idle_constraints_change_nothing_and_changed_values_are_seen():
    plain, cap = jt.simplex_weights(*forecasts()), cp.Parameter()
    for idle in (lambda w: [], lambda w: [w >= 0, w <= np.inf, cp.sum(0.1 * w) == 0.1]):
        assert torch.equal(jt.simplex_weights(*forecasts(), constraints=idle), plain)
    assert jt.simplex_weights([[1.0], [2.0]], [0, 1], constraints=lambda w: [w >= 0.5]).tolist() == [1]
    layer = jt.SimplexWeights(constraints=lambda w: (each <= cap for each in w))
    for cap.value in (0.3, 0.25):
        assert layer(*forecasts()).max().item() == pytest.approx(cap.value, abs=1e-15)
    for place in (0, 1):  # constraints that differ only in a coefficient's place, or in their kind
        for fixed in (lambda w, m=place: [w[m] == 0.9], lambda w, m=place: [w[m] >= 0.9]):
            assert jt.simplex_weights(*forecasts(), constraints=fixed)[place].item() == pytest.approx(0.9)
        assert_close(jt.simplex_weights(*forecasts(), constraints=lambda w, m=place: [w[m] <= 0.9]), plain)


@pytest.mark.parametrize(
    "constraints, message",
    [
        (lambda w: [w <= 0.19], "infeasible: no weights.*for 5 candidates"),
        (lambda w: [w <= 0.2 - 1e-6], "infeasible"),
        (lambda w: [w[0] == 0.5, w[0] == 0.6], "infeasible"),
        (lambda w: [cp.sum(w) == 2], "infeasible"),
        (lambda w: [w[0] >= np.inf], "infeasible"),
        (lambda w: [w <= 1, cp.sum_squares(w) <= 0.5], r"\[1\] is non-linear"),
        (lambda w: [cp.max(w) <= 0.5], "must be linear"),
        (lambda w: [w[0] * w[1] >= 0.1], "must be linear"),
        (lambda w: [cp.SOC(w[0], w[1:])], "must be linear"),
        (lambda w: [w <= cp.Variable()], "no variable but the weights"),
        (lambda w: [w <= cp.Parameter()], "real numbers"),
        (lambda w: [w <= np.nan], "real numbers|NaN"),
        (lambda w: [w[5] <= 0.5], "variable of 5 weights.*IndexError"),
        (lambda w: [0.1 <= w <= 0.5], "failed on a cvxpy variable"),
        (lambda w: None, "must return cvxpy constraints"),
        (lambda w: [np.ones((5000, 5)) @ w <= 1], "at most 4,096 conditions"),
    ],
)
def test_wrong_constraints_are_named(constraints, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.simplex_weights(*forecasts(), constraints=constraints)


@both_losses
def test_bounds_that_float32_has_rounded_past_each_other_are_met(p):
    shares = np.float32([0.2, 0.3, 0.1, 0.4, 0])
    for rounded in (lambda w: [w >= shares], lambda w: [w == shares]):
        assert jt.simplex_weights(*forecasts(), p=p, constraints=rounded) == pytest.approx(shares, abs=2e-7)


@pytest.mark.parametrize("options", [{"bagging": 2}, {"constraints": lambda w: [w <= 0.3]}])
def test_shortcuts_that_cannot_be_compiled_give_way_to_the_tensor_engine(monkeypatch, caplog, options):
    def refuse(*_):
        raise CompileError("no compiler")

    expected, fresh = jt.simplex_weights(*forecasts(), **options), Automatic()
    monkeypatch.setattr("jcvma_torch._solvers.compiled.engine.run_tasks", refuse)
    monkeypatch.setattr("jcvma_torch._solvers.engine_named", lambda name: fresh)
    assert_close(jt.simplex_weights(*forecasts(), **options), expected)
    assert "no compiler" in caplog.text


def test_sparse_matrices_and_constraints_of_two_axes():
    expected = jt.simplex_weights(*forecasts(), constraints=lambda w: [w <= 0.3])
    for same in (
        lambda w: [sparse.eye_array(5).tocsr() @ w <= 0.3],
        lambda w: [cp.vstack([w, 2 * w]) <= np.array([[0.5], [0.6]])],
        lambda w: cp.NonNeg(np.full(5, 0.3) - w),
    ):
        assert_close(jt.simplex_weights(*forecasts(), constraints=same), expected)


def test_too_many_candidates_are_refused_before_any_fit():
    with pytest.raises(ValueError, match="at most 1,024 candidates, got 2,048"):
        jt.jcvma(*simulated(30, 11), candidates="subsets", constraints=lambda w: [w <= 0.5])


@pytest.mark.parametrize(
    "with_cumsum, with_matrix",
    [
        (lambda w, b: [cp.cumsum(w) <= b], lambda w, b: [np.tri(4) @ w <= b]),
        (lambda w, b: [cp.cumsum(w)[1] == b[1], w >= 0.01], lambda w, b: [w[0] + w[1] == b[1], w >= 0.01]),
        (lambda w, b: [cp.NonNeg(b - cp.cumsum(w))], lambda w, b: [cp.NonNeg(b - np.tri(4) @ w)]),
        (lambda w, b: [cp.cumsum(w) <= [b[0], np.inf, np.inf, 1]], lambda w, b: [w[0] <= b[0]]),
    ],
)
def test_expressions_for_which_cvxpy_adds_variables(with_cumsum, with_matrix):
    from jcvma_torch._autograd.constraints import _polytope

    random, bounds = np.random.default_rng(0), np.array([0.1, 0.3, 0.6, 1.0])
    y = random.normal(size=50)
    predictions = y[:, None] + random.normal(size=(50, 4)) * [0.2, 0.5, 1, 2]
    found = []
    for rule in (with_cumsum, with_matrix):
        _polytope.cache_clear()
        found.append(jt.simplex_weights(predictions, y, p=2, constraints=partial(rule, b=bounds)))
    w = cp.Variable(4, nonneg=True)
    rules = [cp.sum(w) == 1, *with_matrix(w, bounds)]
    cp.Problem(cp.Minimize(cp.sum_squares(y - predictions @ w)), rules).solve(cp.CLARABEL)
    np.testing.assert_allclose(found, [w.value] * 2, atol=1e-6)
