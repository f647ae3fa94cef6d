"""The methods that the paper sets beside JCVMA, fitted together and ready to predict."""

from collections.abc import Sequence

from ._candidates import Candidates
from ._folds import FoldSpec
from ._inputs import ArrayLike, Levels, check_data
from ._methods import MethodResult, fit_rules, parse_methods
from ._options import check_options

__all__ = ["MethodResult", "fit_methods"]


def fit_methods(
    X: ArrayLike,
    y: ArrayLike,
    *,
    methods: str | Sequence[str] = ("JCVMA", "SAIC", "SBIC", "EWA"),
    tau: Levels = 0.5,
    p: int = 1,
    candidates: Candidates = "nested",
    order: str | None = None,
    folds: FoldSpec = 5,
    smoothing: float | str = "auto",
    intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    seed: int | None = 0,
    engine: str = "auto",
) -> dict[str, MethodResult]:
    """Each method's model, by name, from one shared set of candidate fits. Other options as in `jcvma`.

    Args:
        methods: Any of these. The first three use `folds`, or a number of their own as in `"JCVMA10"`.
            `"JCVMA"`: the weights of least cross-validation loss.
            `"MAP"`: the weights of least squared error on the same out-of-fold predictions.
            `"CV"`: the one candidate of least cross-validation loss.
            `"JMA"`: JCVMA with one row in each fold.
            `"SAIC"`, `"SBIC"`: weights in proportion to `exp(-AIC / 2)` or `exp(-BIC / 2)`.
            `"AIC"`, `"BIC"`: the one candidate with the least criterion.
            `"EWA"`: equal weights.
            `"largest"`: the candidate with the most columns.
            `"sample"`: the exact quantile or expectile of `y`.
    """
    parsed = parse_methods(methods)
    options = check_options(tau, p, candidates, order, folds, smoothing, intercept, seed, engine)
    return fit_rules(check_data(X, y, sample_weight, engine), options, parsed)
