"""What `cross_fit` returns: the weights, the fold models, and their predictions for new rows."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._api.results import linear_map
from .._core.inputs import check_count
from .._core.labels import in_fitted_order
from . import _store
from ._backbone import Factory, build, extract, finite, seeded
from ._ensembles import Ensembles
from ._rows import Collate, InputRows, as_numbers

MAX_PRINTED = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossFit:
    """A cross-fitted average. Tensors are on the CPU, and start with axes for several targets and levels.

    >>> X = torch.randn(60, 3)
    >>> cross_fit(X, X[:, 0] + torch.randn(60), tau=0.9).save("fit.pt")
    >>> CrossFit.load("fit.pt").predict(X[:5]).shape
    torch.Size([5])
    """

    tau: float | tuple[float, ...]
    p: int
    weights: Tensor
    """`(M,)`: non-negative, with sum 1."""
    cv_loss: Tensor
    candidate_cv_loss: Tensor
    """`(M,)`"""
    oof: Tensor
    """`(n, M)`: predictions by networks and heads that never saw the row; NaN if no fold tests it."""
    candidates: Tensor
    """Bool `(M, K + D)`, for all levels: the raw columns and then the learned features."""
    candidate_names: list[str]
    converged: Tensor
    backbones: nn.ModuleList
    """The trained network of each fold, in evaluation mode; empty without a backbone."""
    _intercept: Tensor
    _raw_coef: Tensor  # ([T,] K)
    _feature_coef: Tensor  # (J, [T,] D): each fold's share of the average
    _scaling: Tensor | None  # (J, 2, columns): the centre and scale of each backbone's inputs
    _raw_is_input: bool
    _input_names: list[str] | None
    _raw_names: list[str] | None
    _settings: dict[str, Any]
    _ensembles: Ensembles | None = None
    _targets: int = 0  # the length of their axis, if there is one

    def predict(
        self, X: Any, *, raw: Any = None, batch_size: int = 256, collate_fn: Collate | None = None
    ) -> Tensor:
        """Predictions `([targets, ][T, ]n_new)`. Give `raw` if it was given to `cross_fit`."""
        check_count(batch_size, "batch_size")
        rows = InputRows(in_fitted_order(X, self._input_names), collate_fn)
        has_levels = isinstance(self.tau, tuple)
        table = self._raw(rows, raw)
        ensembles = self._ensembles
        predictions = linear_map(table, self._raw_coef, self._intercept, has_levels)
        for fold, backbone in enumerate(self.backbones):
            if (coef := self._feature_coef[fold]).any() or (ensembles and ensembles.learned_share.any()):
                inputs = rows if self._scaling is None else rows.standardized(*self._scaling[fold])
                features = finite(extract(backbone, inputs.loader(batch_size=batch_size))[0])
                predictions = predictions + linear_map(
                    features, coef, torch.zeros_like(self._intercept), has_levels
                )
                if ensembles:
                    predictions = predictions + ensembles.of_features(fold, features).reshape(
                        predictions.shape
                    )
        if ensembles:
            predictions = ensembles.completed(predictions, table)
        return predictions.to(self.weights.dtype)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write tensors and plain values only. The backbones' code is not stored."""
        content = {field.name.lstrip("_"): getattr(self, field.name) for field in dataclasses.fields(self)}
        content["backbones"] = [each.state_dict() for each in self.backbones]
        content["ensembles"] = self._ensembles and self._ensembles.state()
        _store.save(path, "cross_fit", content)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, backbone: Factory | None = None) -> "CrossFit":
        """Read a file that `save` wrote, or the result in a `logdir`. `backbone` is as in `cross_fit`."""
        path = os.path.expanduser(path)
        content = _store.load(
            os.path.join(path, _store.RESULT_FILE) if os.path.isdir(path) else path, "cross_fit"
        )
        if content["backbones"] and backbone is None:
            raise ValueError(f"{path} holds trained networks: pass the function that builds one as backbone=")
        content["backbones"] = restore(backbone, content["backbones"])
        content["ensembles"] = Ensembles.of(**content["ensembles"]) if content.get("ensembles") else None
        content.setdefault("targets", 0)
        return cls(**{field.name: content[field.name.lstrip("_")] for field in dataclasses.fields(cls)})

    def __repr__(self) -> str:
        kind = "quantile" if self.p == 1 else "expectile"
        n, count = self.oof.shape[-2:]
        lines = [f"CrossFit: {kind} loss (p={self.p}), {n} rows, {count} candidates"]
        lines[0] += "" if self.converged.all() else "; NOT CONVERGED"
        levels = [f"tau={tau:g}" for tau in (self.tau if isinstance(self.tau, tuple) else [self.tau])]
        titles = [f"target {target}, {level}" for target in range(self._targets) for level in levels]
        for level, title in enumerate(titles or levels):
            weights = self.weights.reshape(-1, count)[level].tolist()
            losses = self.candidate_cv_loss.reshape(-1, count)[level].tolist()
            used = sorted((m for m in range(count) if weights[m] > 0), key=lambda m: -weights[m])
            lines += [
                f"{title}: CV loss {self.cv_loss.reshape(-1)[level]:.6g} (best single {min(losses):.6g})",
                "  candidate  weight     CV loss  columns",
                *(
                    f"  {m:>9}  {weights[m]:>6.3f}  {losses[m]:>10.5g}  {self.candidate_names[m]}"
                    for m in used[:MAX_PRINTED]
                ),
                *([f"  ... and {len(used) - MAX_PRINTED} more"] if used[MAX_PRINTED:] else []),
            ]
        return "\n".join(lines)

    def _raw(self, rows: InputRows, raw: Any) -> Tensor:
        shape = (len(rows), self._raw_coef.shape[-1])
        if (raw is not None) != (shape[1] > 0 and not self._raw_is_input):
            raise ValueError("predict takes raw if, and only if, cross_fit was given a table as raw")
        if shape[1] == 0:
            return torch.empty(shape)
        table = rows.table if raw is None else as_numbers(in_fitted_order(raw, self._raw_names), "raw")
        if table is None or table.shape != shape:
            got = "something else" if table is None else tuple(table.shape)
            raise ValueError(f"{'X' if raw is None else 'raw'} must be a table of shape {shape}, got {got}")
        return table


def restore(factory: Factory | None, states: Iterable[Mapping[str, Tensor]]) -> nn.ModuleList:
    """Fresh backbones with the saved parameters, in the saved precision."""
    backbones = nn.ModuleList()
    if factory is None:
        return backbones
    for state in states:
        with seeded(0):  # building draws random numbers, which must not come from the caller's stream
            backbone = build(factory)
        try:
            backbone.load_state_dict(state, assign=True)
        except RuntimeError as error:
            raise ValueError(f"backbone() does not build the network that was trained: {error}") from None
        backbones.append(backbone)
    return backbones.eval()
