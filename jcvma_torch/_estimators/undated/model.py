"""The fitted ensemble of undated rows, as a model of a table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ..._encoding.encoding import Encoding
from ..._io.values import Table
from ..._models.context import plain_torch
from ..model import TableModel, numbers, require
from .basis import variables
from .effects import Effects
from .families.outside import Outside
from .forecaster import Forecaster


def encode(encoding: Encoding, values: pd.DataFrame) -> np.ndarray:
    """`(n, 2, C)`: each column's number or code, and whether that stands for a gap."""
    return np.stack([encoding.matrix(values), values[encoding.names].isna().to_numpy(dtype=bool)], 1)


@dataclass(frozen=True, eq=False)
class EnsembleModel(TableModel):
    KIND, ESTIMATOR = "ensemble", "JCVMAEnsemble"
    SETTINGS = TableModel.SETTINGS | {"members": str | list, "bounds": str | list, "bagging": int}

    forecaster: Forecaster
    linear_loss: np.ndarray | None  # (T,): as `cv_loss`, of the candidates that are straight lines
    explained: Effects | np.ndarray  # until the effects are first asked for, encoded rows to measure them on

    def predict(self, table: Table) -> np.ndarray:
        values = self.encoding.select(table.with_gaps(self.settings["missing"]))
        return self._predict(encode(self.encoding, values))

    def _predict(self, encoded: np.ndarray) -> np.ndarray:
        with plain_torch():
            return self.uncross(self.forecaster.predict(variables(self.encoding, encoded)[0]).numpy())

    @cached_property
    def effects(self) -> Effects:
        if isinstance(self.explained, Effects):
            return self.explained
        return Effects.measure(self._predict, self.explained, self.encoding)

    @property
    def candidate_labels(self) -> list[str]:
        return self.forecaster.labels

    @property
    def family_weights(self) -> dict[str, np.ndarray]:
        """Each family's total weight `(T,)`, the heaviest first."""
        families = np.array(self.forecaster.families)
        totals = {name: self.weights[:, families == name].sum(1) for name in dict.fromkeys(families.tolist())}
        return dict(sorted(totals.items(), key=lambda item: -item[1].sum()))

    @property
    def outsiders(self) -> list[Outside]:
        return [member for member in self.forecaster.members if isinstance(member, Outside)]

    def results(self) -> dict[str, Any]:
        return {
            "linear_cv_loss": None if self.linear_loss is None else self.shaped(self.linear_loss).tolist(),
            "family_weights": {
                name: self.shaped(each).tolist() for name, each in self.family_weights.items()
            },
            "importances": dict(zip(self.encoding.names, self.effects.importances, strict=True)),
            "training_rows": len(self.forecaster.centres),
        }

    def entries(self) -> dict[str, Any]:
        linear = None if self.linear_loss is None else self.linear_loss.tolist()
        return {"linear_loss": linear, "effects": self.effects.entry(), **self.forecaster.entries()}

    @classmethod
    def from_entries(cls, document: dict[str, Any], shared: dict[str, Any]) -> Self:
        (T, M), encoding = shared["weights"].shape, shared["encoding"]
        row = np.zeros((1, 2, len(encoding.terms)))
        width = variables(encoding, row)[0].shape[1]
        model = cls(
            **shared,
            forecaster=Forecaster.from_entries(document, torch.from_numpy(shared["weights"]), width),
            linear_loss=None if document["linear_loss"] is None else numbers(document, "linear_loss", T),
            explained=Effects.from_entry(document["effects"], T, len(encoding.columns)),
        )
        require(len(model.candidate_labels) == M, "weights")
        try:  # one forecast tries every array against the others
            require(model.outsiders or np.isfinite(model._predict(row)).all(), "members")
        except RuntimeError:
            raise ValueError("the sizes of its members do not agree") from None
        return model
