"""The ensemble's parameters, checked, and what they mean for the rows at hand."""

import math
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import is_regressor

from ..._core.config import suggest
from ..._core.errors import notify
from ..._core.names import count, distinct
from ..base import Training
from ..model import limits_from
from .families import FAMILIES
from .families.outside import name_of, outside
from .member import Family
from .sample import Sample

# A level needs about this many training rows beyond it, or its forecast is a guess.
ROWS_BEYOND_A_LEVEL = 2


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def families_of(members: Any) -> dict[str, Family]:
    listed = list(members) if isinstance(members, list | tuple) else [members]
    if not listed:
        raise ValueError(f"members must not be empty; {suggest('', ['auto', *FAMILIES])}")
    found: dict[str, Family] = {}
    regressors = []
    for member in listed:
        if is_auto(member):
            found |= FAMILIES
        elif isinstance(member, str):
            if member not in FAMILIES:
                raise ValueError(f"there is no family of members {member!r}; {suggest(member, FAMILIES)}")
            found[member] = FAMILIES[member]
        elif isinstance(member, type) or not hasattr(member, "__sklearn_tags__") or not is_regressor(member):
            raise TypeError(f"a member must be a family's name or a scikit-learn regressor, got {member!r}")
        else:
            regressors.append(member)
    names = distinct(map(name_of, regressors))
    return found | {
        name: partial(outside, regressor=each, name=name)
        for name, each in zip(names, regressors, strict=True)
    }


def count_fits(sample: Sample, families: list[str]) -> int:
    """The ridge and additive fits are made together on each scale, and all but nested models use them."""
    own = sum(name not in ("ridge", "additive") for name in families)
    return (1 + sample.folds.count) * (own + len(sample.transforms) * (families != ["nested"]))


def check_bounds(bounds: Any) -> str | list[float | None]:
    if is_auto(bounds):
        return bounds
    pair = [None, None] if bounds is None else list(bounds) if np.iterable(bounds) else []
    if len(pair) == 2 and all(each is None or isinstance(each, Real) for each in pair):
        low, high = (
            float(end if each is None else each)
            for each, end in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if low < high:
            return [each if math.isfinite(each) else None for each in (low, high)]
    raise ValueError(
        f'bounds must be "auto" or (low, high) with low below high, either may be None; got {bounds!r}'
    )


def limits_of(training: Training) -> tuple[float, float]:
    y, bounds = (
        training.y if training.weight is None else training.y[training.weight > 0],
        training.settings["bounds"],
    )
    low, high = (0.0 if y.min() >= 0 else None, None) if bounds == "auto" else bounds
    limits = limits_from((low, high))
    if beyond := int(((y < limits[0]) | (y > limits[1])).sum()):
        notify(
            f"the target is outside the bounds in {count(beyond, 'row')}; the forecasts keep to the bounds"
        )
    return limits


def notify_of_thin_tails(levels: list[float], rows: int) -> None:
    for tau in levels:
        if rows < (wanted := round(ROWS_BEYOND_A_LEVEL / min(tau, 1 - tau))):
            notify(
                f"{count(rows, 'row')} are too few for the level {tau:g}, which needs about {wanted:,}: "
                "its forecast will be passed more often than the level says"
            )
