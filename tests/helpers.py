import numpy as np
import pytest

import jcvma_torch as jt
from jcvma_torch import _solvers

from . import oracles

both_losses = pytest.mark.parametrize("p", [1, 2])
both_smoothings = pytest.mark.parametrize("smoothing", [0, "auto"])
ignore_rank = pytest.mark.filterwarnings("ignore::jcvma_torch.RankWarning")


def simulated(n=60, K=4, seed=0, batch=()):
    """A linear signal of decaying coefficients, with heteroskedastic noise."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((*batch, n, K))
    noise = (1 + 0.5 * np.abs(X[..., 0])) * rng.standard_normal((*batch, n))
    return X, 1 + X @ (1 / np.arange(1, K + 1)) + noise


def fit_with_solution(X, y, **options):
    """A fit, and the solver's own record of it, which has every fold's coefficients."""
    solutions = []
    solve = _solvers.fit
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_solvers, "fit", lambda *args: solutions.append(solve(*args)) or solutions[-1])
        fit = jt.jcvma(X, y, **options)
    (solution,) = solutions
    return fit, solution


def assert_same_loss(found, expected, y, p):
    """Within 1e-9, relative; a loss of zero is allowed the rounding of the responses."""
    assert found == pytest.approx(
        expected, rel=1e-9, abs=(1e-11 * np.abs(y).mean() + 1e-50) ** p + 1e-13 * np.var(y) * (p == 2)
    )


def assert_exact(X, y, tau, p, engine, labels=None, weight=None, intercept=True, every=1, **options):
    """Each fit of each fold, and the criterion, attain the oracle's loss. `every` thins the fits checked."""
    labels = np.arange(len(y)) % 3 if labels is None else labels
    fit, solution = fit_with_solution(
        X,
        y,
        tau=tau,
        p=p,
        folds=labels,
        smoothing=0,
        sample_weight=weight,
        intercept=intercept,
        engine=engine,
        **options,
    )
    assert fit.converged
    weight = np.ones(len(y)) if weight is None else weight
    design, coef = np.column_stack([np.ones(len(y)), X]), solution.coef[0].numpy()
    for f, m in list(np.ndindex(coef.shape[:2]))[::-every]:
        mask, train = fit.candidates[m].numpy(), (labels != f - 1) & (weight > 0)
        assert not coef[f, m, 1:][~mask].any()
        found = oracles.loss(y[train] - design[train] @ coef[f, m], tau, p, weight[train])
        assert_same_loss(
            found, oracles.best_loss(X[train][:, mask], y[train], tau, p, weight[train], intercept), y, p
        )
    np.testing.assert_allclose(
        fit.oof, np.einsum("nk,nmk->nm", design, coef[labels + 1]), rtol=1e-9, atol=1e-9
    )
    assert fit.weights.min() >= 0 and fit.weights.sum() == pytest.approx(1, abs=1e-14)
    assert_same_loss(
        fit.cv_loss.item(), oracles.loss(y - fit.oof.numpy() @ fit.weights.numpy(), tau, p, weight), y, p
    )
    assert_same_loss(fit.cv_loss.item(), oracles.best_criterion(fit.oof, y, tau, p, weight), y, p)
    return fit
