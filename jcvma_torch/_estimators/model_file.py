"""The model file: versioned JSON that holds numbers and names, and never code."""

import hashlib
import json
import os
from importlib import import_module
from typing import Any, get_args

import numpy as np

from .._core.files import atomic_path
from .._encoding.encoding import Column, Encoding
from .._encoding.relations import Relations
from .._encoding.words import Words
from .._io.settings import MAX_DOCUMENT_BYTES
from .._io.values import Kind
from .._io.written import Writing
from .model import Model, TableModel, numbers, require, written_in_version_1

FORMAT, VERSION = "jcvma-model", 4
# Each kind of model's module and class. They load when needed, so that a linear model predicts without torch.
KINDS = {
    "linear": (".model", "Model"),
    "ensemble": (".undated.model", "EnsembleModel"),
    "dated": (".dated.model", "DatedModel"),
}
# What a version 1 model, in a file or in a pickle, did without recording it.
_SETTINGS_OF_VERSION_1 = {"order_on": "all", "bagging": 0}


def to_document(model: TableModel) -> dict[str, Any]:
    document = {
        "format": FORMAT,
        "version": VERSION,
        "kind": model.KIND,
        "target": model.target,
        "rows": model.rows,
        "settings": model.settings,
        "inputs": model.inputs,
        "named": model.named,
        "columns": [column_entry(column) for column in model.encoding.columns],
        "labels": model.labels,
        "ignored_dates": model.ignored_dates,
        "written": {name: _writing_entry(each) for name, each in model.written.items()},
        "relations": _relations_entry(model.encoding.relations),
        **model.entries(),
        **{
            name: getattr(model, name).tolist()
            for name in ("weights", "cv_loss", "candidate_cv_loss", "converged")
        },
    }
    return document | {"sha256": _checksum(document)}


def save_model(model: TableModel, path: str | os.PathLike[str]) -> None:
    document = to_document(model)
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode("ascii"))


def load_model(path: str | os.PathLike[str]) -> TableModel:
    with open(path, "rb") as file:
        # Many series make a large model, and whatever was saved must load.
        if os.fstat(file.fileno()).st_size > MAX_DOCUMENT_BYTES and FORMAT.encode() not in file.peek()[:100]:
            raise ValueError(
                f"{path} is not a model file: it is larger than {MAX_DOCUMENT_BYTES // 10**6} MB"
            )
        data = file.read() if os.path.isfile(path) else file.read(MAX_DOCUMENT_BYTES)  # a device has no end
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or not a model file: it is not JSON ({error})") from None
    return from_document(document, path)


def from_document(document: Any, path: object) -> TableModel:
    """The model that a document of any released version holds. `path` names its source in errors."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a model file: `jcvma fit --out` and `JCVMARegressor.save` write one")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} is a version {version} model file, and this release reads up to version {VERSION}: "
            "upgrade jcvma-torch"
        )
    try:
        require(version in range(1, VERSION + 1), "version")
        model = _model(document)
        if document["sha256"] != _checksum({key: document[key] for key in document if key != "sha256"}):
            raise ValueError("its contents do not match its checksum")
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it has no entry {error}") from None
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return model


def _checksum(document: dict[str, Any]) -> str:
    """Of the values alone, so that indenting the file, or writing 1.0 as 1, does no harm."""
    canonical = json.dumps(json.loads(json.dumps(document), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def column_entry(column: Column) -> dict[str, Any]:
    if column.words:
        return {"name": column.name, "kind": column.kind, "words": vars(column.words)}
    learned = {"categories": column.categories} if column.kind == "category" else {"fill": column.fill}
    span = {"span": column.span} if np.isfinite(column.span).all() else {}
    return {"name": column.name, "kind": column.kind, **learned, **span} | (
        {"coded": True} if column.coded else {}
    )


def _writing_entry(writing: Writing) -> dict[str, Any]:
    return {name: value for name, value in vars(writing).items() if value}


def _relations_entry(relations: Relations | None) -> dict[str, Any] | None:
    return None if relations is None else {name: array.tolist() for name, array in vars(relations).items()}


def _writing(entry: dict[str, Any]) -> Writing:
    blank = vars(Writing())
    writing = Writing(**{name: type(blank[name])(value) for name, value in dict(entry).items()})
    is_known = writing.mark in ("", ".", ",") and writing.order in ("", "dmy", "mdy")
    require(is_known and 0 <= writing.size < np.inf and 0 <= writing.year <= 9999, "written")
    return writing


def _encoding(document: dict[str, Any]) -> Encoding:
    encoding = Encoding(tuple(map(column_from, document["columns"])))
    if (entry := document.get("relations")) is None:
        return encoding
    K, R = len(encoding.terms), len(entry["slack"])
    shapes = {"centre": (K,), "spread": (K,), "loadings": (R, K), "slack": (R,)}
    relations = Relations(**{name: numbers(entry, name, *shape) for name, shape in shapes.items()})
    require((relations.spread > 0).all(), "spread")
    return Encoding(encoding.columns, relations)


def _written(document: dict[str, Any], encoding: Encoding) -> dict[str, Writing]:
    if document["version"] == 1:
        return written_in_version_1(encoding)
    return {name: _writing(entry) for name, entry in dict(document["written"]).items()}


def column_from(entry: dict[str, Any]) -> Column:
    require(isinstance(entry["name"], str) and entry["kind"] in get_args(Kind), "columns")
    if "words" in entry:
        return Column(entry["name"], "category", words=Words.from_entry(entry["words"]))
    if entry["kind"] != "category":
        require(np.isfinite(entry["fill"]), "fill")
        low, high = numbers(entry, "span", 2).tolist() if "span" in entry else Column.span
        return Column(entry["name"], entry["kind"], float(entry["fill"]), span=(low, high))
    require(all(isinstance(each, str | None) for each in entry["categories"]), "categories")
    return Column(entry["name"], "category", categories=tuple(entry["categories"]), coded="coded" in entry)


def _model(document: dict[str, Any]) -> TableModel:
    if document["version"] == 1:
        document = document | {"kind": Model.KIND}
    require(document["kind"] in KINDS, "kind")
    module, name = KINDS[document["kind"]]
    kind: type[TableModel] = getattr(import_module(module, __package__), name)
    given = (_SETTINGS_OF_VERSION_1 if kind is Model else {}) | document["settings"]
    for name, types in kind.SETTINGS.items():
        require(isinstance(given[name], types), name)
    if isinstance(given["cv"], dict):
        require(set(given["cv"]) == {"n_splits", "gap"}, "cv")
    encoding = _encoding(document)
    require(set(encoding.names) <= set(document["inputs"]), "inputs")
    weights = numbers(document, "weights", np.size(given["tau"]), None)
    shared = {
        "settings": {name: given[name] for name in kind.SETTINGS},
        "target": document["target"],
        "inputs": tuple(document["inputs"]),
        "named": bool(document["named"]),
        "rows": int(document["rows"]),
        "encoding": encoding,
        "written": _written(document, encoding),
        "labels": tuple(map(str, document.get("labels") or ())) or None,
        "ignored_dates": document.get("ignored_dates"),
        "weights": weights,
        "cv_loss": numbers(document, "cv_loss", len(weights)),
        "candidate_cv_loss": numbers(document, "candidate_cv_loss", *weights.shape),
        "converged": np.array(document["converged"], dtype=bool).reshape(len(weights)),
    }
    return kind.from_entries(document, shared)
