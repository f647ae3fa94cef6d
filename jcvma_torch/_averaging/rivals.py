"""JCVMA and its rivals: rules that put weights on one shared set of candidate fits."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.candidates import average, candidate_mask, is_set
from .._core.config import suggest
from .._core.folds import Folds, FoldSpec, make_folds
from .._core.inputs import Data
from .._core.loss import mean_loss
from .._core.options import Options
from .choice import fit_chosen
from .pipeline import Fields, fit_candidates, fit_weights

FOLD_RULES = ("JCVMA", "MAP", "CV")
RULES = (*FOLD_RULES, "JMA", "SAIC", "SBIC", "AIC", "BIC", "EWA", "largest", "sample")
_NAME = re.compile(rf"({'|'.join(FOLD_RULES)})([2-9]|[1-9][0-9]+)")
_BAGGED = re.compile(r"(JCVMA[0-9]*|JMA)-bag([1-9][0-9]*)")
_ROUNDING = 64  # residuals within this many rounding errors of y are an exact fit


@dataclass(frozen=True)
class Method:
    """`folds` is the number in a name such as JCVMA10, and `bags` the last in JCVMA10-bag16."""

    name: str
    rule: str
    folds: int | None = None
    bags: int = 0


def parse_methods(names: str | Sequence[str], others: Sequence[Method] = ()) -> list[Method]:
    """`others` are further methods that the caller fits itself."""
    methods, rules = [], [*RULES, *(each.name for each in others)]
    for name in [names] if isinstance(names, str) else names:
        bagged = _BAGGED.fullmatch(str(name))
        plain, bags = (bagged[1], int(bagged[2])) if bagged else (name, 0)
        if match := _NAME.fullmatch(str(plain)):
            methods.append(Method(name, match[1], int(match[2]), bags))
        elif plain in rules:
            methods.append(Method(name, plain, None, bags))
        else:
            known = [*(f"{rule}5" for rule in FOLD_RULES), "JCVMA5-bag16", *rules[len(FOLD_RULES) :]]
            raise ValueError(f"unknown method {name!r}; {suggest(name, known)}")
    if not methods or len(set(methods)) < len(methods):
        raise ValueError(f"methods must list one method or more, each once, got {names!r}")
    return methods


def fit_rules(
    data: Data, options: Options, methods: list[Method], split: Callable[[int], FoldSpec] = int
) -> dict[str, Fields]:
    """Fit the candidates once for each set of folds and bags. `split` turns a number of folds into them."""
    n = data.X.shape[-2]
    mask = None
    if not is_set(options.candidates, options.order):
        mask = candidate_mask(
            options.candidates, options.order, options.intercept, data, always=options.always
        )

    def fit(folds: Folds | None, bags: int, averaged: bool) -> Fields:
        own = replace(options, bagging=bags)
        if mask is None:
            return fit_chosen(data, own, folds, averaged=averaged)
        return fit_candidates(data, own, mask, folds, averaged=averaged)

    # Fits are keyed by their numbers of folds and of bags; None is the `folds` option.
    keys = {m: (n if m.rule == "JMA" else m.folds, m.bags) for m in methods if m.rule in (*FOLD_RULES, "JMA")}
    folds = {
        J: make_folds(options.folds if J is None else n if n == J else split(J), options.seed, data)
        for J, _ in dict.fromkeys(keys.values())
    }
    averaged = {key for method, key in keys.items() if method.rule in ("JCVMA", "JMA")}
    validated = {
        (J, bags): fit(folds[J], bags, (J, bags) in averaged) for J, bags in dict.fromkeys(keys.values())
    }
    fits = next(iter(validated.values()), None) or fit(None, 0, False)

    results = {}
    for method in methods:
        source = validated[keys[method]] if method in keys else fits
        weights, converged = _weights(method.rule, source, data, options)
        fitted = source if mask is None else fits  # a set's candidates depend on the folds
        shared = {name: fitted[name] for name in ("candidates", "candidate_coef", "candidate_intercept")}
        coef = average(weights, fitted["candidate_coef"])
        intercept = average(weights, fitted["candidate_intercept"][..., None])[..., 0]
        if method.rule == "sample":
            exact = replace(options, smoothing=0.0, intercept=True)
            nothing = torch.zeros(1, data.X.shape[-1], dtype=torch.bool, device=data.X.device)
            alone = fit_candidates(data, exact, nothing, None, averaged=False)
            intercept, converged = intercept + alone["candidate_intercept"][..., 0], alone["converged"]
        own = {"weights": weights, "coef": coef, "intercept": intercept}
        results[method.name] = shared | own | {"converged": converged & fits["converged"]}
    return results


def _weights(rule: str, fits: Fields, data: Data, options: Options) -> tuple[Tensor, Tensor]:
    """The rule's weights `(..., M)`, and whether the solves behind them converged."""
    like, converged = fits["candidate_intercept"], fits["converged"]

    def least(score: Tensor) -> Tensor:
        return torch.zeros_like(like).scatter(-1, score.argmin(-1, keepdim=True), 1.0)

    match rule:
        case "JCVMA" | "JMA":
            return fits["weights"], converged
        case "MAP":
            return _squared_loss_weights(fits, data, options)
        case "CV":
            return least(fits["candidate_cv_loss"]), converged
        case "AIC" | "BIC":
            return least(information_criterion(rule, fits, data, options)), converged
        case "SAIC" | "SBIC":
            return data.result(
                (-information_criterion(rule[1:], fits, data, options) / 2).softmax(-1)
            ), converged
        case "EWA":
            return torch.full_like(like, 1 / like.shape[-1]), converged
        case "largest":
            return least(-_sizes(fits)), converged
        case _:
            return torch.zeros_like(like), converged


def _sizes(fits: Fields) -> Tensor:
    """`(..., M)`: each candidate's number of columns, or in a set its degrees of freedom."""
    return fits["_sizes"] if "_sizes" in fits else fits["candidates"].sum(-1)


def _rows(data: Data, options: Options) -> tuple[Tensor, Tensor, Tensor]:
    """X, y and the row weights in float64, with an axis for the levels if the results have one."""
    X, y, weight = data.X.double(), data.y.double(), data.weight
    return (
        (X[..., None, :, :], y[..., None, :], weight[..., None, :])
        if isinstance(options.tau, tuple)
        else (X, y, weight)
    )


def information_criterion(name: str, fits: Fields, data: Data, options: Options) -> Tensor:
    """AIC or BIC `(..., M)`: `(2 / p) n log(mean loss)` plus the penalty on the number of coefficients."""
    X, y, weight = _rows(data, options)
    coef = fits["candidate_coef"].to(X.device)
    intercept = fits["candidate_intercept"].to(X.device)
    loss = mean_loss(X @ coef.double().mT + intercept[..., None, :], y, weight, options.tau, options.p)
    n = weight.sum(-1, keepdim=True)
    rounding = _ROUNDING * torch.finfo(torch.float64).eps * (y.abs() * weight).sum(-1, keepdim=True) / n
    loss = torch.maximum(loss, rounding**options.p).clamp(min=torch.finfo(loss.dtype).tiny)
    size = _sizes(fits).to(X.device) + options.intercept
    return 2 / options.p * n * loss.log() + size * (2 if name == "AIC" else n.log())


def _squared_loss_weights(fits: Fields, data: Data, options: Options) -> tuple[Tensor, Tensor]:
    _, y, weight = _rows(data, options)
    oof = fits["oof"].to(y.device)
    tested = replace(data, X=oof.nan_to_num(), y=y, weight=torch.where(oof[..., 0].isnan(), 0.0, weight))
    solved = fit_weights(tested, replace(options, tau=0.5, p=2))
    return solved["weights"], solved["converged"] & fits["converged"]
