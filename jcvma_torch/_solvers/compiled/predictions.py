"""Out-of-fold predictions and their losses: the compiled twin of `predict_tests` and `mean_loss`."""

from typing import NamedTuple

from .jit import entry
from .linalg import Floats, Ints, clear, combine


class Tests(NamedTuple):
    X: Floats
    y: Floats
    weight: Floats
    tau: Floats
    coef: Floats  # (B, F, M, K + 1)
    order: Ints  # (B, N): the tests, sorted by fold
    label: Ints  # (B, N)
    rows: Ints  # (N,)
    p: int
    predictions: Floats  # (B, N, M), to be filled
    losses: Floats  # (B, M), to be filled


class Predictor(NamedTuple):
    coef: Floats  # (K + 1, M): one fold's coefficients
    fitted: Floats  # (M,)
    losses: Floats  # (M,)


@entry
def predict_items(tests: Tests, work: Predictor, first: int, last: int) -> None:
    count, width = tests.coef.shape[2:]
    for item in range(first, last):
        tau, fold, mass = tests.tau[item], -1, 0.0
        clear(work.losses, 0, count)
        for test in tests.order[item]:
            if tests.label[item, test] != fold:
                fold = tests.label[item, test]
                for m in range(count):
                    for j in range(width):
                        work.coef[j, m] = tests.coef[item, fold + 1, m, j]
            i = tests.rows[test]
            y, weight, out = tests.y[item, i], tests.weight[item, i], tests.predictions[item, test]
            combine(work.coef[1:], width - 1, tests.X[item, i], count, work.fitted)
            for m in range(count):
                out[m] = work.fitted[m] + work.coef[0, m]
                r = y - out[m]
                work.losses[m] += weight * max(tau * r, (tau - 1.0) * r) * (abs(r) if tests.p == 2 else 1.0)
            mass += weight
        for m in range(count):
            tests.losses[item, m] = work.losses[m] / mass
