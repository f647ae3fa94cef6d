"""A fitted ensemble in plain words and a few tables."""

import numpy as np
import pandas as pd

from ..._core.names import count, quote
from ..._encoding.vectors import places_by_column
from ..._models.ensemble.families import FAMILIES
from ..model import shorten
from ..summary import EnsembleSummary, by_level, title
from .model import EnsembleModel

IN_WORDS = {name: family.in_words for name, family in FAMILIES.items()}
_NAMED_COLUMNS = 4
# A family or a column below this share of the total is not worth a word, nor is a smaller gain.
_WORTH_A_WORD, _NO_GAIN = 0.05, 0.01
_ROUNDING = 1e-12  # of the worst candidate's loss


def summarise(model: EnsembleModel) -> EnsembleSummary:
    losses = {"ensemble": model.cv_loss}
    families = model.family_weights
    if model.linear_loss is not None:
        losses["linear average"] = model.linear_loss
    moves = np.array(model.effects.importances)
    by_column = {name: moves[places].sum() for name, places in places_by_column(model.encoding.names).items()}
    importances = (
        pd.Series(by_column, dtype=float).rename_axis("column").sort_values(ascending=False, kind="stable")
    )
    names = [f"{name}: {IN_WORDS[name]}" if name in IN_WORDS else name for name in families]
    sentences = _on_families(families), _on_gain(model), _on_columns(importances), _on_training_rows(model)
    return EnsembleSummary(
        title(model, "JCVMA ensemble"),
        list(filter(None, sentences)),
        by_level(model, np.column_stack(list(losses.values())), list(losses), "model"),
        by_level(model, np.column_stack(list(families.values())), names, "family"),
        by_level(model, model.weights, model.candidate_labels, "candidate"),
        importances,
    )


def remarks(model: EnsembleModel) -> list[str]:
    """The findings that the report's tables and figures do not show already."""
    return [sentence for sentence in (_on_gain(model), _on_training_rows(model)) if sentence]


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _on_families(families: dict[str, np.ndarray]) -> str:
    shares = {IN_WORDS.get(name, name): weight.mean() for name, weight in families.items()}
    least = min(_WORTH_A_WORD, max(shares.values()))
    named = [f"{name} ({share:.0%})" for name, share in shares.items() if share >= least]
    return f"The weight is on {_joined(named)}."


def _on_gain(model: EnsembleModel) -> str:
    if model.linear_loss is None:
        return ""
    if (model.linear_loss <= _ROUNDING * model.candidate_cv_loss.max(1)).any():
        return "Straight lines already have no loss on held-out rows."
    gain = 1 - (model.cv_loss / model.linear_loss).mean()
    if gain > _NO_GAIN:
        return f"On held-out rows its loss is {gain:.0%} below that of the linear average."
    verdict = "about that" if gain > -_NO_GAIN else f"{-gain:.0%} above that"
    return f"On held-out rows its loss is {verdict} of the linear average, so the simpler model will do."


def _on_columns(importances: pd.Series) -> str:
    main = importances[importances > _WORTH_A_WORD * importances.sum()].head(_NAMED_COLUMNS)
    if main.empty:
        return "No one column stands out."
    return f"The forecast depends most on {_joined([shorten(name, 40) for name in main.index])}."


def _on_training_rows(model: EnsembleModel) -> str:
    held = [f"words from {quote(column.name)}" for column in model.encoding.columns if column.words]
    held = [f"{_joined(held)} in the training rows"] if held else []
    if rows := model.ensemble.training_rows:
        held.insert(0, f"the predictors of {count(rows, 'training row')}")
    return f"The model holds {_joined(held)}, and so does its file." if held else ""
