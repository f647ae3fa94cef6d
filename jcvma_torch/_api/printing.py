"""The text that a result prints as."""

from typing import Any

from torch import Tensor

from .._core.names import set_labels

MAX_LINES = 20
MAX_NAMES = 6


def _heading(result: Any, sizes: str) -> str:
    kind = "quantile" if result.p == 1 else "expectile"
    failed = int((~result.converged).sum())
    batch = f", shape {tuple(result.converged.shape)}" if result.converged.ndim else ""
    warning = f"; {failed} NOT CONVERGED" if failed else ""
    return f"{type(result).__name__}: {kind} loss (p={result.p}), tau={result.tau}, {sizes}{batch}{warning}"


def _names(result: Any, count: int) -> list[str]:
    return list(result._names or (f"x{column}" for column in range(count)))


def _capped(lines: list[str]) -> list[str]:
    return (
        lines if len(lines) <= MAX_LINES else [*lines[:MAX_LINES], f"  ... and {len(lines) - MAX_LINES} more"]
    )


def _coefficient_lines(result: Any) -> list[str]:
    names = ["intercept", *_names(result, len(result.coef))]
    values = [result.intercept.item(), *result.coef.tolist()]
    width = max(map(len, names))
    return _capped(
        [f"  {name:<{width}}  {value + 0.0:>12.6g}" for name, value in zip(names, values, strict=True)]
    )


def _candidate_sizes(result: Any) -> str:
    count, columns = result.candidates.shape[-2:]
    return f"{result.oof.shape[-2]} rows, {columns} columns, {count} candidates"


def _columns_of(mask: Tensor, names: list[str]) -> str:
    used = [name for name, present in zip(names, mask.tolist(), strict=True) if present]
    if len(used) > MAX_NAMES:
        return f"{', '.join(used[: MAX_NAMES - 1])} and {len(used) - MAX_NAMES + 1} more"
    return ", ".join(used) or "(none)"


def describe_regression(result: Any) -> str:
    heading = _heading(result, f"{result.coef.shape[-1]} columns")
    return heading if result.converged.ndim else "\n".join([heading, *_coefficient_lines(result)])


def describe_candidates(result: Any) -> str:
    return _heading(result, _candidate_sizes(result))


def describe_average(result: Any) -> str:
    heading = describe_candidates(result)
    loss, best = result.cv_loss.detach().double(), result.candidate_cv_loss.detach().double().amin(-1)
    if loss.ndim:
        used = (result.weights > 0).sum(-1).double().mean()
        losses_text = f"CV loss {loss.mean():.6g} (best single {best.mean():.6g})"
        return f"{heading}\nOn average: {losses_text}, {used:.1f} candidates used"
    names, weights, losses = (
        _names(result, len(result.coef)),
        result.weights.tolist(),
        result.candidate_cv_loss.tolist(),
    )
    if result._families:
        labels = set_labels(result._families, result._sizes.tolist())
    else:
        labels = [
            _columns_of(mask, names) if weight else ""
            for mask, weight in zip(result.candidates, weights, strict=True)
        ]
    used_lines = [
        f"  {m:>9}  {weights[m]:>6.3f}  {losses[m]:>10.5g}  {labels[m]}"
        for m in sorted(range(len(weights)), key=lambda m: -weights[m])
        if weights[m] > 0
    ]
    return "\n".join(
        [
            heading,
            f"CV loss {loss:.6g} (best single candidate {best:.6g})",
            "  candidate  weight     CV loss  " + ("kind" if result._families else "columns"),
            *_capped(used_lines),
            "Averaged coefficients",
            *_coefficient_lines(result),
        ]
    )
