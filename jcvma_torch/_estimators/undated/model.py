"""The fitted ensemble of undated rows, as a model of a table."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch

from ..._core.errors import summed_tallies, tally
from ..._core.names import quote
from ..._encoding import notices
from ..._io.clocks import on_local_clocks
from ..._io.values import Table
from ..._models.context import plain_torch
from ..._models.ensemble.model import Ensemble
from ..model import TableModel, numbers, require
from ..state_entry import part_from, state_entry
from .effects import Effects
from .outside import OutsideMember
from .variables import Variables
from .version2 import ensemble_in

# New rows become variables this many numbers at a time, since a short text makes thousands.
MOST_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class EnsembleModel(TableModel):
    KIND = "ensemble"
    ESTIMATOR = "JCVMAEnsemble"
    SETTINGS = TableModel.SETTINGS | {"members": str | list, "bounds": str | list, "bagging": int}

    variables: Variables
    zones: dict[str, str | None]  # the columns of dates that are read by their local clock, and their zones
    ensemble: Ensemble
    linear_loss: np.ndarray | None  # (T,): as `cv_loss`, of the candidates that are straight lines
    explained: Effects | Callable[[], Effects]  # they are measured when they are first asked for

    def predict(self, table: Table) -> np.ndarray:
        local = on_local_clocks(table.with_gaps(self.settings["missing"]), self.zones)
        values = self.encoding.select(local)
        step = max(MOST_ENTRIES // max(len(self.variables.source), 1), 1)
        forecasts = []
        with plain_torch(), summed_tallies():
            for start in range(0, max(len(values), 1), step):
                variables = self.variables.table(values.iloc[start : start + step])
                self._notify_of_flat_lines(variables)
                forecasts.append(self.ensemble(variables).numpy())
        return np.concatenate(forecasts, 1)

    def _notify_of_flat_lines(self, variables: torch.Tensor) -> None:
        """The encoding speaks of numbers that are much further out, and of no dates."""
        if (numbers := self.ensemble.basis.numbers) is None:
            return
        counts: Counter[str] = Counter()
        for variable, beyond in zip(
            numbers.variables.tolist(), numbers.beyond(variables).tolist(), strict=True
        ):
            if beyond and variable < len(self.encoding.groups):
                column = self.encoding.columns[variable]
                counts[quote(column.name)] = beyond - int(column.is_far(variables[:, variable].numpy()).sum())
        tally(notices.gone_flat, counts)

    @cached_property
    def effects(self) -> Effects:
        return self.explained if isinstance(self.explained, Effects) else self.explained()

    @property
    def candidate_labels(self) -> list[str]:
        return self.ensemble.labels

    @property
    def family_weights(self) -> dict[str, np.ndarray]:
        """Each family's total weight `(T,)`, the heaviest first."""
        families = np.array(self.ensemble.families)
        totals = {name: self.weights[:, families == name].sum(1) for name in dict.fromkeys(families.tolist())}
        return dict(sorted(totals.items(), key=lambda item: -item[1].sum()))

    @property
    def outsiders(self) -> list[OutsideMember]:
        return [member for member in self.ensemble.members if isinstance(member, OutsideMember)]

    def results(self) -> dict[str, Any]:
        return {
            "linear_cv_loss": None if self.linear_loss is None else self.shaped(self.linear_loss).tolist(),
            "family_weights": {
                name: self.shaped(each).tolist() for name, each in self.family_weights.items()
            },
            "importances": dict(zip(self.encoding.names, self.effects.importances, strict=True)),
            "training_rows": self.ensemble.training_rows,
        }

    def entries(self) -> dict[str, Any]:
        return {
            "linear_loss": None if self.linear_loss is None else self.linear_loss.tolist(),
            "effects": self.effects.entry(),
            "training_rows": self.ensemble.training_rows,
            "gapped": self.variables.gapped,
            "zones": self.zones,
            "state": state_entry(self.ensemble),
        }

    @classmethod
    def from_entries(cls, document: dict[str, Any], shared: dict[str, Any]) -> Self:
        (T, M) = shared["weights"].shape
        encoding = shared["encoding"]
        is_old = document["version"] == 2  # it had a flag for every column, and took dates in UTC
        variables = Variables(encoding, tuple(range(len(encoding.columns)) if is_old else document["gapped"]))
        row = torch.zeros(1, len(variables.source), dtype=torch.float64, device="cpu")
        try:
            with plain_torch():
                ensemble = (
                    ensemble_in(document, row.shape[1]) if is_old else part_from(document["state"], Ensemble)
                )
                model = cls(
                    **shared,
                    variables=variables,
                    zones={} if is_old else dict(document["zones"]),
                    ensemble=ensemble,
                    linear_loss=document["linear_loss"] and numbers(document, "linear_loss", T),
                    explained=Effects.from_entry(document["effects"], T, len(encoding.columns)),
                )
                require(len(model.candidate_labels) == M, "weights")
                # One forecast tries every array against the others.
                forecast = torch.zeros(T, 1) if model.outsiders else ensemble(row)
                require(forecast.shape == (T, 1) and forecast.isfinite().all(), "members")
        except (RuntimeError, AttributeError):
            raise ValueError("its members are not valid, or their sizes do not agree") from None
        return model
