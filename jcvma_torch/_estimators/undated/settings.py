"""The estimator's members and bounds, checked."""

from typing import Any

from sklearn.base import is_regressor

from ..._api.ensemble_settings import bounds_for, listed_members, named_families
from ..._core.names import distinct
from ..._models.ensemble.families import Family
from ..base import Training
from .outside import name_of, outside_family


def families_of(members: Any) -> dict[str, Family]:
    listed = listed_members(members)
    regressors = [member for member in listed if not isinstance(member, str)]
    for member in regressors:
        if isinstance(member, type) or not hasattr(member, "__sklearn_tags__") or not is_regressor(member):
            raise TypeError(f"a member must be a family's name or a scikit-learn regressor, got {member!r}")
    names = distinct(map(name_of, regressors))
    outsiders = {name: outside_family(each, name) for name, each in zip(names, regressors, strict=True)}
    return named_families([member for member in listed if isinstance(member, str)]) | outsiders


def limits_of(training: Training) -> tuple[float, float]:
    y = training.y if training.weight is None else training.y[training.weight > 0]
    return bounds_for(y, training.settings["bounds"])
