"""The model file: versioned JSON that holds numbers and names, and never code."""

import hashlib
import json
import os
from typing import Any, get_args

import numpy as np

from .._core.files import atomic_path
from .._encoding.encoding import Column, Encoding
from .._io.settings import MAX_BYTES
from .._io.values import Kind
from .model import Model

FORMAT, VERSION = "jcvma-model", 1
_BY_LEVEL = ("intercept", "coef", "weights", "cv_loss", "candidate_cv_loss")
_SETTINGS: dict[str, Any] = {
    "tau": float | list,
    "p": int,
    "candidates": str | list,
    "order": str | None,
    "always": list,
    "cv": int | None,
    "smoothing": str | float | int,
    "fit_intercept": bool,
    "categorical": list,
    "trend": list,
    "missing": list,
    "sort_levels": bool,
    "random_state": int,
}


def to_document(model: Model) -> dict[str, Any]:
    document = {
        "format": FORMAT,
        "version": VERSION,
        "target": model.target,
        "rows": model.rows,
        "settings": model.settings,
        "inputs": model.inputs,
        "named": model.named,
        "columns": [_column_entry(column) for column in model.encoding.columns],
        "terms": model.encoding.terms,
        "candidates": [np.flatnonzero(mask).tolist() for mask in model.candidates],
        **{name: getattr(model, name).tolist() for name in (*_BY_LEVEL, "converged")},
    }
    return document | {"sha256": _checksum(document)}


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    document = to_document(model)
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode("ascii"))


def load_model(path: str | os.PathLike[str]) -> Model:
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise ValueError(f"{path} is not a model file: it is larger than {MAX_BYTES // 10**6} MB")
        data = file.read(MAX_BYTES)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or not a model file: it is not JSON ({error})") from None
    return from_document(document, path)


def from_document(document: Any, path: object) -> Model:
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
        _require(version == VERSION, "version")
        model = _model(document)
        if document["sha256"] != _checksum({key: document[key] for key in document if key != "sha256"}):
            raise ValueError("its contents do not match its checksum")
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it has no entry {error}") from None
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return model


def _checksum(document: dict[str, Any]) -> str:
    """Of the values alone, so that indenting the file, or writing 1.0 as 1, does no harm."""
    canonical = json.dumps(json.loads(json.dumps(document), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _column_entry(column: Column) -> dict[str, Any]:
    learned = {"categories": column.categories} if column.kind == "category" else {"fill": column.fill}
    return {"name": column.name, "kind": column.kind, **learned}


def _require(condition: object, entry: str) -> None:
    if not condition:
        raise ValueError(f"its entry {entry!r} is not valid")


def _column(entry: dict[str, Any]) -> Column:
    _require(isinstance(entry["name"], str) and entry["kind"] in get_args(Kind), "columns")
    if entry["kind"] != "category":
        _require(np.isfinite(entry["fill"]), "fill")
        return Column(entry["name"], entry["kind"], float(entry["fill"]))
    _require(all(isinstance(each, str | None) for each in entry["categories"]), "categories")
    return Column(entry["name"], "category", categories=tuple(entry["categories"]))


def _model(document: dict[str, Any]) -> Model:
    settings = {name: document["settings"][name] for name in _SETTINGS}
    for name, kind in _SETTINGS.items():
        _require(isinstance(settings[name], kind), name)
    encoding = Encoding(tuple(map(_column, document["columns"])))
    _require(set(encoding.names) <= set(document["inputs"]), "inputs")
    _require(encoding.terms == document["terms"], "terms")
    T, M, K = np.size(settings["tau"]), len(document["candidates"]), len(encoding.terms)
    arrays = {name: np.array(document[name], dtype=float) for name in _BY_LEVEL}
    for (name, array), shape in zip(arrays.items(), [(T,), (T, K), (T, M), (T,), (T, M)], strict=True):
        _require(array.shape == shape and np.isfinite(array).all(), name)
    candidates = np.zeros((M, len(encoding.columns)), dtype=bool)
    for mask, columns in zip(candidates, document["candidates"], strict=True):
        mask[columns] = True
    return Model(
        settings=settings,
        target=document["target"],
        inputs=tuple(document["inputs"]),
        named=bool(document["named"]),
        rows=int(document["rows"]),
        encoding=encoding,
        candidates=candidates,
        converged=np.array(document["converged"], dtype=bool).reshape(T),
        **arrays,
    )
