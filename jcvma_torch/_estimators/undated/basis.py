"""The terms that members are linear in, and the inputs of their kernels. None of this looks at `y`."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..._api.features import KNOTS, SplineFeatures, fitted_spline
from ..._core.errors import notify
from ..._core.names import listing
from ..._encoding.encoding import Encoding
from ..._io.dates import calendar_moments
from ..dated.seasons import calendar_terms
from ..model import numbers

# A straight line is followed this share of a column's range beyond it, and is flat from there.
MARGIN = 0.25
# Cosines for each number on few rows and on many, and for all numbers together.
FEW_COSINES, MANY_COSINES, MANY_ROWS, ALL_COSINES = 12, 18, 1_000, 240
# A column that is never negative also gets its logarithm, if its largest value is this many times its least.
LOG_RATIO = 3
# The categories of all columns that get a term; the rarest of any more share the average effect.
MAX_CATEGORIES = 1_200
# A number with up to this many values, each in several rows, may be a code, so each value also gets a term.
MAX_CODES, ROWS_FOR_A_CODE, ALL_CODES = 64, 5, 128
# The commonest categories of a column tell rows apart in a kernel's distance.
NEAR_CATEGORIES = 60
# Two rows in different categories are then as far apart as the two sides of a standardised yes or no.
FLAG_SIZE = 2**0.5
BLOCK_ROWS = 4_096


class Kind(IntEnum):
    LINEAR, CATEGORY, SMOOTH, CODE = range(4)


class Rows(NamedTuple):
    terms: Tensor  # (n, D)
    inputs: Tensor  # (n, Z)

    def at(self, index: Tensor | slice) -> "Rows":
        return Rows(self.terms[index], self.inputs[index])


class Layout(NamedTuple):
    """What a fit needs to know of the terms. A *part* is one number, or one set of categories."""

    kind: Tensor  # (D,), rising
    part: Tensor  # (D,)
    input_part: Tensor  # (Z,)


def variables(encoding: Encoding, encoded: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """The encoded columns, whether each had a gap, and the calendar terms; and which of all are numbers."""
    matrix, gaps = encoded[:, 0], encoded[:, 1] > 0
    dates = matrix[:, [column.kind == "date" for column in encoding.columns]].T
    calendar = [calendar_terms(calendar_moments(days)).iloc[:, 1:] for days in dates]
    table = np.column_stack([matrix, gaps & encoding.numeric, *calendar])
    is_number = np.ones(table.shape[1], dtype=bool)
    is_number[: 2 * matrix.shape[1]] = np.r_[encoding.numeric, np.zeros_like(encoding.numeric)]
    return torch.from_numpy(table), is_number


@dataclass(frozen=True, eq=False)
class Basis:
    """d numbers, each with a line, a logarithm and cosines; and flags, each for one value of one variable."""

    numbers: Tensor  # (d,): which variables they are
    knots: Tensor  # (d, KNOTS)
    positions: Tensor  # (d, KNOTS)
    log_shift: Tensor  # (d,)
    centre: Tensor  # (3, d): of the line, the logarithm and the position
    scale: Tensor  # (3, d)
    cosines: int
    flag_variable: Tensor
    flag_value: Tensor
    term_order: Tensor  # (D,): the terms among all lines, logarithms, cosines and flags
    near: Tensor  # the flags that are inputs
    plain: int  # the first so many terms are the lines and the categories

    @classmethod
    def learn(cls, table: Tensor, is_number: np.ndarray, names: list[str]) -> tuple[Self, Layout]:
        counted = [column.unique(return_counts=True) for column in table.T]
        varied = [place for place, (values, _) in enumerate(counted) if len(values) > 1]
        chosen = [place for place in varied if is_number[place]]
        distinct, d = torch.tensor([len(counted[place][0]) for place in chosen]), len(chosen)
        curved = int((distinct > 2).sum())
        cosines = min(MANY_COSINES if len(table) > MANY_ROWS else FEW_COSINES, ALL_COSINES // max(curved, 1))

        given, spline = table[:, chosen], SplineFeatures()
        knots = positions = torch.zeros(0, KNOTS, dtype=torch.float64)
        if d:
            knots, positions = spline.fit(given).knots, spline.positions
        log_shift = torch.where(given > 0, given, torch.nan).nanmedian(0).values.nan_to_num(1.0) / 5
        log_shift *= knots[:, 0] <= 0
        smooth = _smooth_parts(spline, given, log_shift) if d else given.expand(3, -1, -1)
        centre = smooth.mean(1)
        scale = torch.where(distinct > 2, (smooth - centre[:, None]).square().mean(1).sqrt(), 0.5).clamp(
            min=1e-12
        )
        logged = (
            (distinct > 2) & (knots[:, 0] >= 0) & (knots[:, -1] > LOG_RATIO * knots[:, 0]) & (cosines > 0)
        )

        flags = _flags(counted, varied, is_number, cosines, names)
        own = torch.arange(d)
        part = torch.cat(
            [own, own, own.repeat_interleave(cosines), d + flags[0].unique(return_inverse=True)[1]]
        )
        is_code = torch.from_numpy(is_number[flags[0].numpy()])
        kind = torch.full_like(part, Kind.SMOOTH)
        kind[:d], kind[len(part) - len(is_code) :] = (
            Kind.LINEAR,
            torch.where(is_code, Kind.CODE, Kind.CATEGORY),
        )
        spanned = torch.arange(1, cosines + 1) < torch.where(distinct > 2, distinct, 0)[:, None]
        used = torch.cat([own >= 0, logged, spanned.flatten(), flags[0] >= 0]).nonzero()[:, 0]
        order, near = used[kind[used].argsort(stable=True)], (flags[2] < NEAR_CATEGORIES).nonzero()[:, 0]
        plain = int((kind[order] <= Kind.CATEGORY).sum())
        numeric = torch.tensor(chosen, dtype=torch.int64), knots, positions, log_shift, centre, scale
        layout = Layout(kind[order], part[order], torch.cat([own, part[len(part) - len(is_code) :][near]]))
        return cls(*numeric, cosines, flags[0], flags[1], order, near, plain), layout

    @cached_property
    def _spline(self) -> SplineFeatures:
        return fitted_spline(max(self.cosines, 1), self.knots, self.positions)

    def expand(self, table: Tensor, dtype: torch.dtype = torch.float64) -> Rows:
        """The terms and inputs of some `variables`."""
        widths = len(self.term_order), len(self.numbers) + len(self.near)
        rows = Rows(*(torch.empty(len(table), width, dtype=dtype) for width in widths))
        for block, terms, inputs in zip(*(each.split(BLOCK_ROWS) for each in (table, *rows)), strict=True):
            given = line = log = position = waves = block[:, self.numbers]
            if len(self.numbers):
                parts = _smooth_parts(self._spline, given, self.log_shift)
                line, log, position = (parts - self.centre[:, None]) / self.scale[:, None]
                waves = self._spline._waves(parts[2])[:, : self.cosines * len(self.numbers)]
            flags = (block[:, self.flag_variable] == self.flag_value).double() * FLAG_SIZE
            terms.copy_(torch.cat([line, log, waves, flags], 1)[:, self.term_order])
            inputs.copy_(torch.cat([(line + position) / 2, flags[:, self.near]], 1))
        return rows

    def entry(self) -> dict[str, Any]:
        return {name: torch.as_tensor(getattr(self, name)).tolist() for name in self.__dataclass_fields__}

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> Self:
        d, flags = len(entry["numbers"]), len(entry["flag_value"])
        shapes = {"knots": (d, KNOTS), "positions": (d, KNOTS), "log_shift": (d,), "flag_value": (flags,)}
        shapes |= {"centre": (3, d), "scale": (3, d)}
        fields: dict[str, Any] = {name: tensor(entry, name, *shape) for name, shape in shapes.items()}
        fields |= {
            name: tensor(entry, name, None).long()
            for name in ("numbers", "flag_variable", "term_order", "near")
        }
        return cls(**fields, cosines=min(int(entry["cosines"]), MANY_COSINES), plain=int(entry["plain"]))


def tensor(entry: dict[str, Any], name: str, *shape: int | None) -> Tensor:
    """`numbers` as a tensor. JSON does not keep the shape of an empty one."""
    if 0 in shape and not np.size(entry[name]):
        return torch.zeros([size or 0 for size in shape], dtype=torch.float64)
    return torch.from_numpy(numbers(entry, name, *shape))


def _smooth_parts(spline: SplineFeatures, given: Tensor, log_shift: Tensor) -> Tensor:
    """`(3, n, d)`: each number as a share of its range, its logarithm, and its position among the rows."""
    low, high = spline.knots[:, 0], spline.knots[:, -1]
    line = ((given - low) / (high - low)).clamp(-MARGIN, 1 + MARGIN)
    log = (given.clamp(low / (1 + MARGIN), high * (1 + MARGIN)).abs() + log_shift).log()
    return torch.stack([line, log, spline._position(given)])


def _flags(
    counted: list[Any], varied: list[int], is_number: np.ndarray, cosines: int, names: list[str]
) -> tuple[Tensor, Tensor, Tensor]:
    """Each flag's variable, its value, and that value's place when the variable's commonest come first."""
    categories = [place for place in varied if not is_number[place]]
    codes, room = [], ALL_CODES
    for place in sorted(
        (place for place in varied if is_number[place]), key=lambda each: len(counted[each][0])
    ):
        size, rows = len(counted[place][0]), int(counted[place][1].sum())
        if max(cosines + 1, 2) < size <= min(MAX_CODES, rows // ROWS_FOR_A_CODE, room):
            codes.append(place)
            room -= size
    sizes = np.array([len(counted[place][0]) for place in categories], dtype=int)
    most = max(
        size
        for size in range(1, MAX_CATEGORIES + 1)
        if size < 3 or sizes.clip(max=size).sum() <= MAX_CATEGORIES
    )
    if cut := [names[place] for place, size in zip(categories, sizes, strict=True) if size > most]:
        notify(f"in {listing(cut)}, only the {most:,} commonest categories have an effect of their own")
    found = [torch.zeros(3, 0, dtype=torch.float64)]
    for place in categories + codes:
        values, counts = counted[place]
        values = values[counts.argsort(descending=True, stable=True)][: most if place in categories else None]
        found.append(torch.stack([torch.full_like(values, place), values, torch.arange(len(values))]))
    variable, value, rank = torch.cat(found, 1)
    return variable.long(), value, rank
