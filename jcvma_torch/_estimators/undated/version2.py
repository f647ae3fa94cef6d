"""The ensemble in a version 2 model file or pickle, which held lists of numbers and none of its constants."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._models.ensemble.basis import Basis, Numbers
from ..._models.ensemble.families.kernel import KernelMember, kernel_points
from ..._models.ensemble.levels import Levels
from ..._models.ensemble.member import LinearMember, Member
from ..._models.ensemble.model import Ensemble
from ..._models.ensemble.rows import RowForms
from ..._models.ensemble.spread import Blend, Spread
from ..._models.ensemble.transform import Transform
from ..._models.features.splines import Spline
from ..model import limits_from, numbers, require
from .outside import OutsideMember

# The constants of that version, which must never change.
KNOTS, DECAY, MARGIN, FLAG_SIZE, SOFTENING = 17, -1.3, 0.25, 2**0.5, 1e-4
MOST_COSINES, BLEND_COSINES, FLOOR, EXPONENT = 18, 4, 0.1, 1.1


def ensemble_in(document: dict[str, Any], width: int) -> Ensemble:
    """`width` is the number of variables."""
    tau = tuple(np.ravel(document["settings"]["tau"]).tolist())
    basis = _basis(document["basis"])
    table = _tensor(document, "centres", document["training_rows"], width)
    terms, inputs = basis(table)
    centres = RowForms(table, terms, inputs, table[:, :0], table[:, :0])
    members = [_member(entry, len(tau), centres) for entry in document["members"]]
    return Ensemble(
        tau=tau,
        basis=basis,
        block=None,
        members=members,
        levels=document["shapes"] and _levels(document["shapes"], len(tau)),
        weights=_tensor(document, "weights", len(tau), None),
        calibration=_tensor(document, "shifts", len(tau)),
        bounds=limits_from(document["limits"]),
    )


def _tensor(entry: dict[str, Any], name: str, *shape: int | None) -> Tensor:
    """JSON does not keep the shape of an empty array."""
    if 0 in shape and not np.size(entry[name]):
        return torch.zeros([size or 0 for size in shape], dtype=torch.float64)
    return torch.from_numpy(numbers(entry, name, *shape))


def _spline(entry: dict[str, Any], columns: int, terms: int) -> Spline:
    knots, positions = (_tensor(entry, name, columns, KNOTS) for name in ("knots", "positions"))
    return Spline(knots=knots, positions=positions, terms=terms, decay=DECAY)


def _transform(entry: dict[str, Any]) -> Transform:
    return Transform(**{name: float(_tensor(entry["transform"], name)) for name in Transform._fields})


def _basis(entry: dict[str, Any]) -> Basis:
    d = len(entry["numbers"])
    own = Numbers(
        variables=_tensor(entry, "numbers", d).long(),
        spline=_spline(entry, d, min(int(entry["cosines"]), MOST_COSINES)),
        log_shift=_tensor(entry, "log_shift", d),
        centre=_tensor(entry, "centre", 3, d),
        scale=_tensor(entry, "scale", 3, d),
        margin=MARGIN,
    )
    return Basis(
        numbers=own if d else None,
        flag_variable=_tensor(entry, "flag_variable", None).long(),
        flag_value=_tensor(entry, "flag_value", None),
        flag_size=FLAG_SIZE,
        term_order=_tensor(entry, "term_order", None).long(),
        input_flags=_tensor(entry, "near", None).long(),
    )


def _member(entry: dict[str, Any], levels: int, centres: RowForms) -> Member:
    family = entry["family"]
    labels = entry["labels"]
    transform = _transform(entry)
    require(all(isinstance(each, str) for each in (family, *labels)), "members")
    name = transform.describe(family)
    shared = {"family": family, "transform": transform, "middles": () if labels else (name,)}
    shared["levelled"] = tuple(f"{name}, {label}" for label in labels)
    if entry.get("outside"):
        return OutsideMember(**shared, design=torch.arange(len(entry["coef"])))
    coef = (
        _tensor(entry, "coef", levels, len(labels), None).flatten(0, 1)
        if labels
        else _tensor(entry, "coef", None)[None]
    )
    if (kernel := entry["kernel"]) is None:
        return LinearMember(**shared, coef=coef)
    scale, prediction_coef, dual_coef = (_tensor(kernel, key, None) for key in ("scale", "lead", "heights"))
    return KernelMember(
        **shared,
        coef=coef,
        rough=bool(kernel["rough"]),
        softening=SOFTENING,
        scale=scale,
        prediction_coef=prediction_coef,
        centres=kernel_points(centres.at(slice(len(dual_coef))), scale, prediction_coef),
        dual_coef=dual_coef,
    )


def _levels(entry: dict[str, Any], levels: int) -> Levels:
    blend = Blend(
        transform=_transform(entry),
        weights=_tensor(entry, "blend", None),
        spline=_spline(entry, 1, BLEND_COSINES),
        usual_error=float(_tensor(entry, "usual_error")),
        floor=FLOOR,
    )
    low, high = _tensor(entry, "limits", 2).tolist()
    return Levels(
        blend=blend,
        spread=Spread(coef=_tensor(entry, "spread", None), low=low, high=high, exponent=EXPONENT),
        distances=_tensor(entry, "distances", levels, 2),
        skew=_tensor(entry, "skew", levels, 2 * BLEND_COSINES + 2),
        usual_values=_tensor(entry, "usual_values", None),
    )
