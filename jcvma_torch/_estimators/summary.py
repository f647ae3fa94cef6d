"""A fitted model as a few readable tables."""

import textwrap
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._core.levels import shown_places
from .._core.names import count
from .model import Model, TableModel, shorten

_PRINTED_ROWS, _PRINTED_COLUMNS = 40, 12
_NAME_LENGTH = 56


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Tables with one column for each level. Printing leaves out rows that are all zero."""

    title: str
    cv_loss: pd.DataFrame  # of the average, and of the best, largest and smallest candidates
    weights: pd.DataFrame  # of each candidate
    coefficients: pd.DataFrame  # of the averaged model, the intercept first
    column_weights: pd.DataFrame  # the total weight of the candidates that hold each column
    family_weights: pd.DataFrame | None = None  # of each kind of candidate, if they are a set's
    _ranking: list[str] | None = None  # then also the terms, those that move the forecast most first

    def __repr__(self) -> str:
        sections = [section("CV loss", self.cv_loss, ".6g", keep_zeros=True)]
        by_candidate = section("Weight of each candidate", self.weights, ".3f")
        if self.family_weights is None:
            sections += [
                by_candidate,
                section("Total weight on each column", self.column_weights, ".3f"),
                section("Averaged coefficients", self.coefficients, ".6g"),
            ]
        else:
            sections += [
                section("Weight of each kind of candidate", self.family_weights, ".3f", keep_zeros=True),
                by_candidate,
                section(
                    "Coefficients, by their effect",
                    self.coefficients.loc[self._ranking],
                    ".6g",
                    most=_PRINTED_COLUMNS,
                ),
            ]
        return "\n\n".join([self.title, *filter(None, sections)])


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleSummary:
    """Sentences, and tables with one column for each level. Printing leaves out the candidates' `weights`."""

    LOSS_HEADING: ClassVar[str] = "CV loss"
    WEIGHTS_HEADING: ClassVar[str] = "Weight of each family"

    title: str
    findings: list[str]  # sentences
    cv_loss: pd.DataFrame  # of the ensemble, and of the simpler forecast that it is compared with
    family_weights: pd.DataFrame
    weights: pd.DataFrame
    importances: pd.Series | None = None  # how far the forecast moves when a column is taken from another row

    def __repr__(self) -> str:
        sections = [
            "\n".join(textwrap.fill(sentence, 100) for sentence in self.findings),
            section(self.LOSS_HEADING, self.cv_loss, ".6g", keep_zeros=True),
            section(self.WEIGHTS_HEADING, self.family_weights, ".3f"),
        ]
        if self.importances is not None:
            moves = self.importances.head(_PRINTED_COLUMNS).to_frame("all levels")
            sections.append(section("Mean change in the forecast if a column is shuffled", moves, ".6g"))
        return "\n\n".join([self.title, *filter(None, sections)])


def by_level(model: TableModel, values: np.ndarray, names: list[str], index: str) -> pd.DataFrame:
    """Values (T, names) as a table with a column for each level."""
    return pd.DataFrame(values.T, pd.Index(names, name=index), pd.Index(model.levels, name="tau"))


def terms_by_effect(model: Model) -> list[str]:
    """The terms, starting with those whose column moves the training predictions most."""
    if model.importances is None:
        return model.encoding.terms
    by_name = dict(zip(model.inputs, model.importances, strict=True))
    effects = np.array([by_name[name] for name in model.encoding.names])[model.encoding.groups]
    return [model.encoding.terms[place] for place in np.argsort(-effects, kind="stable")]


def summarise(model: Model) -> Summary:
    table = partial(by_level, model)
    losses, sizes = (
        model.candidate_cv_loss,
        model.candidates.sum(axis=1) if model.sizes is None else model.sizes,
    )
    compared = {
        "average": model.cv_loss,
        "best single candidate": losses.min(axis=1),
        "largest candidate": losses[:, sizes.argmax()],
    }
    if sizes.min() == 0:
        compared["no optional column" if model.families else model.candidate_labels[sizes.argmin()]] = losses[
            :, sizes.argmin()
        ]
    coefficients = np.column_stack([model.intercept, model.coef])
    columns = table(model.column_weights, model.encoding.names, "column")
    of_set: dict[str, Any] = {}
    if families := model.family_weights:
        of_set["family_weights"] = table(np.column_stack(list(families.values())), list(families), "kind")
        of_set["_ranking"] = ["(intercept)", *terms_by_effect(model)]
    return Summary(
        title(model, "JCVMA"),
        table(np.column_stack(list(compared.values())), list(compared), "model"),
        table(model.weights, model.candidate_labels, "candidate"),
        table(coefficients, ["(intercept)", *model.encoding.terms], "term"),
        columns.iloc[
            np.lexsort([-model.candidates.sum(axis=0), -model.column_weights.sum(axis=0).round(12)])
        ],
        **of_set,
    )


def loss_name(p: int) -> str:
    return "quantile" if p == 1 else "expectile"


def title(model: TableModel, method: str) -> str:
    levels, name = model.levels, loss_name(model.settings["p"])
    aim = f"the {', '.join(f'{level:g}' for level in levels)} {name}{'s' if len(levels) > 1 else ''}"
    if len(shown_places(levels)) < len(levels):
        aim = f"{count(len(levels), name)} from {min(levels):g} to {max(levels):g}"
    return (
        f"{method} for {aim}"
        + (f" of {shorten(model.target, _NAME_LENGTH)}" if model.target else "")
        + f": {count(model.rows, 'row')}, {count(len(model.used_columns), 'column')}, "
        + count(model.weights.shape[1], "candidate")
        + ("" if model.converged.all() else "\nA solver did not converge: the fit may not be optimal.")
        + (model.caution and "\n\n" + textwrap.fill(model.caution, 100, break_on_hyphens=False))
    )


def section(
    heading: str, table: pd.DataFrame, style: str, keep_zeros: bool = False, most: int = _PRINTED_ROWS
) -> str:
    """Of many levels it prints a few."""
    if table.columns.name == "tau":
        table = table.iloc[:, shown_places(table.columns.tolist())]
    used = table if keep_zeros else table[(table != 0).any(axis="columns")]
    if used.empty:
        return ""
    rows = [[heading, *(each if isinstance(each, str) else f"level {each:g}" for each in table.columns)]]
    for name, values in used.head(most).iterrows():
        rows.append(["  " + shorten(name, _NAME_LENGTH), *(format(value, style) for value in values)])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    unprinted = {"not shown": max(len(used) - most, 0), "at 0": len(table) - len(used)}
    if rest := ", ".join(f"{number:,} more {why}" for why, number in unprinted.items() if number):
        lines.append(f"  ({rest})")
    return "\n".join(lines)
