"""The compiled twin of `predict_tests`, with its losses and its derivative."""

from typing import NamedTuple

from .linalg import Floats, Ints, add_scaled, clear, combine, copy_exactly, of_item
from .runtime.jit import entry, inlined
from .runtime.lanes import WIDTH, load, repeat, store, where_at_most


class Tests(NamedTuple):
    """`X`, `y`, `weight` and `label` may hold one item for all."""

    X: Floats
    y: Floats
    weight: Floats
    tau: Floats
    coef: Floats  # (B, F, M, K + 1)
    label: Ints  # (B, N)
    rows: Ints  # (N,)
    p: int
    predictions: Floats  # (B, N, M), to be filled
    losses: Floats  # (B, M), to be filled


class Predictor(NamedTuple):
    coef: Floats  # (J, K + 1, M)
    fitted: Floats  # (M,)
    losses: Floats  # (M,)


@inlined
def _add_losses(
    losses: Floats, fitted: Floats, count: int, y: float, weight: float, tau: float, p: int
) -> None:
    over = repeat(weight * (tau - 1.0 if p == 1 else 1.0 - tau))
    under, zero = repeat(weight * tau), repeat(0.0)
    for m in range(0, count, WIDTH):
        r = repeat(y) - load(fitted, m)
        cost = where_at_most(zero, r, under) + where_at_most(r, zero, over)
        store(losses, m, load(losses, m) + cost * (r if p == 1 else r * r))


@entry
def predict_items(tests: Tests, work: Predictor, first: int, last: int) -> None:
    fits, count, width = tests.coef.shape[1:]
    fitted, losses = work.fitted, work.losses
    for item in range(first, last):
        for fold in range(fits - 1):
            for m in range(count):
                given = tests.coef[item, fold + 1, m]
                for j in range(width):
                    work.coef[fold, j, m] = given[j]
        X, y, weight = of_item(tests.X, item), of_item(tests.y, item), of_item(tests.weight, item)
        label, mass = of_item(tests.label, item), 0.0
        clear(losses, 0, count)
        for test in range(len(tests.rows)):
            i, coef = tests.rows[test], work.coef[label[test]]
            combine(coef[1:], width - 1, X[i], count, fitted)
            add_scaled(fitted, 1.0, coef[0], count, fitted)
            _add_losses(losses, fitted, count, y[i], weight[i], tests.tau[item], tests.p)
            copy_exactly(fitted, count, tests.predictions[item, test])
            mass += weight[i]
        for m in range(count):
            tests.losses[item, m] = losses[m] / mass


class TestGradients(NamedTuple):
    X: Floats
    coef: Floats
    label: Ints
    rows: Ints
    gradient: Floats  # (B, N, M), in the predictions
    X_gradient: Floats  # these two start at zero
    coef_gradient: Floats


class Accumulator(NamedTuple):
    slopes: Floats  # (J, M, K)
    coef_gradient: Floats  # (J, K + 1, M)
    gradient: Floats  # (M,): one test's
    row_gradient: Floats  # (K,)


@entry
def carry_back_items(tests: TestGradients, work: Accumulator, first: int, last: int) -> None:
    fits, count, width = tests.coef.shape[1:]
    for item in range(first, last):
        for fold in range(fits - 1):
            for m in range(count):
                copy_exactly(tests.coef[item, fold + 1, m, 1:], width - 1, work.slopes[fold, m])
            for j in range(width):
                clear(work.coef_gradient[fold, j], 0, count)
        for test in range(len(tests.rows)):
            i, fold = tests.rows[test], tests.label[item, test]
            row, out, sums = tests.X[item, i], tests.X_gradient[item, i], work.coef_gradient[fold]
            copy_exactly(tests.gradient[item, test], count, work.gradient)
            combine(work.slopes[fold], count, work.gradient, width - 1, work.row_gradient)
            for j in range(width - 1):
                out[j] += work.row_gradient[j]
            for m in range(0, count, WIDTH):
                gradient = load(work.gradient, m)
                store(sums, (0, m), load(sums, (0, m)) + gradient)
                for j in range(1, width):
                    store(sums, (j, m), load(sums, (j, m)) + repeat(row[j - 1]) * gradient)
        for fold in range(fits - 1):
            for m in range(count):
                for j in range(width):
                    tests.coef_gradient[item, fold + 1, m, j] = work.coef_gradient[fold, j, m]
