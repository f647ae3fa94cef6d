"""Independent solutions: HiGHS for the LPs and Clarabel for the QPs, without any of the package's code."""

import clarabel
import numpy as np
from scipy import optimize, sparse


def loss(residual, tau, p, weight=None):
    residual = np.asarray(residual, dtype=float)
    return np.average(np.abs(tau - (residual <= 0)) * np.abs(residual) ** p, axis=0, weights=weight)


def _span(X, intercept):
    """An orthonormal basis of the design's span, by the singular value decomposition."""
    X = np.asarray(X, dtype=float)
    if intercept:
        X = np.column_stack([np.ones(len(X)), X - X[0]])
    X = X[:, np.abs(X).max(0) > 0]
    if X.shape[1] == 0:
        return X
    U, S, _ = np.linalg.svd(X / np.abs(X).max(0), full_matrices=False)
    return U[:, 1e-10 * S[0] < S] * np.sqrt(len(X))


def _linear_program(A, y, tau, weight, simplex):
    """The dual LP has one bounded variable for each row; its multipliers are the minimiser."""
    k, bounds = A.shape[1], list(zip((tau - 1) * weight, tau * weight, strict=True))
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    if simplex:
        limits = {"A_ub": np.column_stack([A.T, -np.ones(k)]), "b_ub": np.zeros(k)}
        found = optimize.linprog(np.r_[-y, 1], bounds=[*bounds, (None, None)], options=tight, **limits)
    else:
        found = optimize.linprog(-y, A_eq=A.T, b_eq=np.zeros(k), bounds=bounds, options=tight)
    assert found.success, found.message
    return -(found.ineqlin if simplex else found.eqlin).marginals


def _quadratic_program(A, y, tau, weight, simplex):
    """Least squares at the cheap side's cost, plus the extra cost of an excess on the dear side."""
    (n, k), cheap, sign = A.shape, min(tau, 1 - tau), 1 if tau > 0.5 else -1
    weight = weight / np.sqrt(n)
    blocks = [
        cheap * A.T @ (weight[:, None] * A),
        sparse.diags_array((1 - 2 * cheap) * weight + (tau == 0.5)),
    ]
    rows, bounds = [sparse.hstack([sparse.csr_array(-sign * A), -sparse.eye_array(n)])], [-sign * y]
    if tau == 0.5:
        rows, bounds = [], []
    if simplex:
        rows = [np.r_[np.ones(k), np.zeros(n)][None], -sparse.eye_array(k, k + n), *rows]
        bounds = [[1], np.zeros(k), *bounds]
    rows, bounds = sparse.vstack([sparse.csr_array((0, k + n)), *rows]), np.concatenate([[], *bounds])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(sparse.block_diag(blocks))),
        np.r_[-cheap * A.T @ (weight * y), np.zeros(n)],
        sparse.csc_matrix(rows),
        bounds,
        [clarabel.ZeroConeT(int(simplex)), clarabel.NonnegativeConeT(len(bounds) - simplex)],
        settings,
    ).solve()
    return _polished(A, y, tau, weight, np.array(found.x[:k]), simplex)


def _polished(A, y, tau, weight, x, simplex):
    """Clarabel stops short on degenerate problems; least squares on its signs and support finishes."""
    x = x.clip(0) / x.clip(0).sum() if simplex else x
    for _ in range(20):
        root = np.sqrt(weight * np.abs(tau - (y <= A @ x)))
        moves = np.eye(len(x))
        if simplex:
            moves = moves[:, x > 1e-4] - moves[:, [x.argmax()]]
        start = x * (x > 1e-4) / x[x > 1e-4].sum() if simplex else x
        better = (
            start
            + moves @ np.linalg.lstsq(root[:, None] * (A @ moves), root * (y - A @ start), rcond=1e-9)[0]
        )
        # A full step can overshoot at an extreme level, so shorter ones are tried too.
        steps = [better, *(x + (better - x) / 2**halvings for halvings in range(1, 12))]
        better = min(steps, key=lambda step: loss(y - A @ step, tau, 2, weight))
        if (simplex and better.min() < 0) or loss(y - A @ better, tau, 2, weight) >= loss(
            y - A @ x, tau, 2, weight
        ):
            break
        x = better
    return x


def _solve(A, y, tau, p, weight, simplex):
    """The minimiser of the loss of `y - A @ x`, over all `x` or over the simplex."""
    if A.shape[1] == 0:
        return np.zeros(0)
    start = np.zeros(A.shape[1]) if simplex else A.T @ y / len(y)
    y = y - A @ start
    scale = max(np.abs(y).mean(), 1e-4 * np.abs(A).max() * simplex) or 1.0
    weight = np.ones(len(y)) if weight is None else np.asarray(weight) / np.mean(weight)
    x = (_linear_program if p == 1 else _quadratic_program)(
        A / scale if simplex else A, y / scale, tau, weight, simplex
    )
    return x.clip(0) / x.clip(0).sum() if simplex else start + x * scale


def best_fit(X, y, tau, p, weight=None, intercept=True):
    """The fitted values of the optimal regression."""
    A, y = _span(X, intercept), np.asarray(y, dtype=float)
    centre = np.median(y) if intercept else 0.0
    return centre + A @ _solve(A, y - centre, tau, p, weight, simplex=False)


def best_loss(X, y, tau, p, weight=None, intercept=True):
    return loss(np.asarray(y) - best_fit(X, y, tau, p, weight, intercept), tau, p, weight)


def best_weights(predictions, y, tau, p, weight=None):
    predictions, y = np.asarray(predictions, dtype=float), np.asarray(y, dtype=float)
    centre = predictions[:, loss(y[:, None] - predictions, tau, p, weight).argmin()]
    return _solve(predictions - centre[:, None], y - centre, tau, p, weight, simplex=True)


def best_criterion(predictions, y, tau, p, weight=None):
    predictions = np.asarray(predictions)
    return loss(np.asarray(y) - predictions @ best_weights(predictions, y, tau, p, weight), tau, p, weight)
