"""Read a YAML file into a dataclass, checking every key and type. Nothing in the file is run."""

import dataclasses
import os
import re
import reprlib
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import yaml

Schema = TypeVar("Schema")

_LISTS: dict[Any, type] = {list: list, tuple: tuple, Sequence: tuple}
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", NoneType: "null"}


class _Loader(yaml.SafeLoader):
    """Unlike its base, refuses a repeated key and reads `1e-3` as a number."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        None, None, f"the key {key.value!r} is repeated", key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def load_config(path: str | os.PathLike[str], schema: type[Schema]) -> Schema:
    """The dataclass `schema`, filled from a YAML file. Every fault is a `ValueError` naming the file.

    Fields may be `bool`, `int`, `float`, `str`, `Path`, a `Literal`, a dataclass, `tuple[T, ...]`,
    `list[T]`, `Sequence[T]`, `dict[str, T]`, `Any`, or a union of these.
    One value stands for a list of one.
    """
    try:
        with Path(path).open("rb") as stream:
            content = yaml.load(stream, _Loader)
        return from_mapping({} if content is None else content, schema)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None


def from_mapping(content: Any, schema: type[Schema]) -> Schema:
    """The dataclass `schema`, filled from nested dictionaries under the rules of `load_config`."""
    return _convert(content, schema, "")


def check_fields(config: Any) -> None:
    """Hold a flat dataclass built in Python to the rules of `load_config`; for its `__post_init__`."""
    for name, kind in get_type_hints(type(config)).items():
        value = getattr(config, name)
        plain = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(plain, list | tuple | range):
            plain = [item.item() if hasattr(item, "item") else item for item in plain]
        object.__setattr__(config, name, _convert(plain, kind, name))


def suggest(name: object, known: Iterable[str]) -> str:
    """What to tell someone who wrote `name`: the nearest known names, or else all of them."""
    names = list(known)
    spelling = {each.casefold(): each for each in names}
    near = [spelling[each] for each in get_close_matches(str(name).casefold(), spelling)]
    if near:
        return f"did you mean {' or '.join(map(repr, near))}?"
    return f"choose from {', '.join(names)}"


def _convert(value: Any, kind: Any, where: str) -> Any:
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        for part in parts:
            if _fits(value, part):
                return _convert(value, part, where)
    elif origin in _LISTS and isinstance(value, list | tuple):
        return _LISTS[origin](_convert(item, parts[0], f"{where}[{i}]") for i, item in enumerate(value))
    elif _fits(value, kind):
        if origin in _LISTS:
            return _LISTS[origin]([_convert(value, parts[0], where)])
        if origin is dict:
            return {str(key): _convert(item, parts[1], f"{where}.{key}") for key, item in value.items()}
        if dataclasses.is_dataclass(kind):
            return _fill(value, kind, f"{where}." if where else "")
        return kind(value) if kind in (float, Path) else value
    raise ValueError(f"{where or 'the config'} must be {_describe(kind)}, got {reprlib.repr(value)}")


def _fill(content: dict[Any, Any], schema: Any, prefix: str) -> Any:
    fields = {field.name: field for field in dataclasses.fields(schema) if field.init}
    for key in content:
        if key not in fields:
            raise ValueError(f"unknown key '{prefix}{key}'; {suggest(key, fields)}")
    for name, field in fields.items():
        if name not in content and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"the key '{prefix}{name}' is missing")
    kinds = get_type_hints(schema)
    return schema(**{key: _convert(value, kinds[key], prefix + key) for key, value in content.items()})


def _fits(value: Any, kind: Any) -> bool:
    """Whether the outermost layer of `value` is of this kind."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is Literal:
        return any(type(value) is type(choice) and value == choice for choice in parts)
    if origin in _LISTS:
        return isinstance(value, list | tuple) or _fits(value, parts[0])
    if origin is dict or dataclasses.is_dataclass(kind):
        return isinstance(value, dict)
    if kind is float:
        return type(value) in (int, float)
    return kind is Any or type(value) is (str if kind is Path else kind)


def _describe(kind: Any) -> str:
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return " or ".join(map(_describe, parts))
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin in _LISTS:
        return f"{_describe(parts[0])}, or a list of such"
    return "a path" if kind is Path else _WORDS.get(kind, "a mapping of keys to values")
