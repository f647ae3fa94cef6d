"""The terms that members are linear in, and the inputs of their kernels. None of this looks at `y`."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..features.splines import Spline
from ..part import Part

# A straight line is followed this share of a column's range beyond it, and is flat from there: a little
# extrapolation helps, and a mistyped value must not carry the forecast away.
MARGIN = 0.25
# Cosines for each number on few rows and on many, and for all numbers together, whose fit costs their cube.
FEW_COSINES, MANY_COSINES, MANY_ROWS, ALL_COSINES = 12, 18, 1_000, 240
# A column that is never negative also gets its logarithm, if its largest value is this many times its least.
# Over a shorter range the logarithm is nearly the line.
LOG_RATIO = 3
# A column that has zeros is raised by its typical positive value over this, before its logarithm is taken.
LOG_SHIFT_DIVISOR = 5
# The categories of all columns that get a term; the rarest of any more share the average effect.
MAX_CATEGORIES = 1_200
# A number with up to this many values, each in several rows, may be a code, so each value also gets a term.
MAX_CODES, ROWS_FOR_A_CODE, ALL_CODES = 64, 5, 128
# The commonest categories of a column tell rows apart in a kernel's distance; rare ones have no neighbours.
INPUT_CATEGORIES = 60
# Two rows in different categories are then as far apart as the two sides of a standardised yes or no.
FLAG_SIZE = 2**0.5


class Kind(IntEnum):
    LINEAR, CATEGORY, SMOOTH, CODE = range(4)


class Layout(NamedTuple):
    """What a fit needs to know of the terms. A *column* here is one number, or one set of categories."""

    kind: Tensor  # (D,), rising
    column: Tensor  # (D,)
    variable: Tensor  # (D,)
    input_column: Tensor  # (Z,)
    plain: int  # the first so many terms are the lines and the categories
    crowded: list[int]  # the variables that have more categories than got a term

    @property
    def line_or_curve(self) -> Tensor:
        """`(D,)`: a number for each column's line or categories, and another for its curve."""
        return 2 * self.column + (self.kind == Kind.SMOOTH)


class Numbers(Part):
    """Three standardised forms of each of d numbers: its line, its logarithm and its position."""

    variables: Tensor  # (d,)
    spline: Spline
    log_shift: Tensor  # (d,)
    centre: Tensor  # (3, d)
    scale: Tensor  # (3, d)
    margin: float

    @classmethod
    def learn(cls, table: Tensor, variables: Tensor, is_curved: Tensor, cosines: int) -> "Numbers":
        given = table[:, variables].double()
        spline = Spline.learn(given, cosines)
        has_zeros = spline.knots[:, 0] <= 0
        numbers = cls(
            variables=variables,
            spline=spline,
            log_shift=torch.where(has_zeros, _positive_median(given) / LOG_SHIFT_DIVISOR, 0),
            centre=given.new_zeros(3, len(variables)),
            scale=given.new_ones(3, len(variables)),
            margin=MARGIN,
        )
        centres, spreads = [], []
        for form in numbers.raw_forms(given):
            centres.append(form.mean(0))
            spreads.append((form - centres[-1]).square().mean(0).sqrt())
        # A yes or no keeps the scale of an even split: a rare one would be blown up by its own.
        scale = torch.where(is_curved, torch.stack(spreads), 0.5).clamp(min=1e-12)
        return numbers.replace(centre=torch.stack(centres), scale=scale)

    def raw_forms(self, given: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        low, high = self.spline.knots[:, 0], self.spline.knots[:, -1]
        line = ((given - low) / (high - low)).clamp(-self.margin, 1 + self.margin)
        size = given.clamp(low / (1 + self.margin), high * (1 + self.margin)).abs()
        return line, (size + self.log_shift).log(), self.spline.position(given)

    def beyond(self, table: Tensor) -> Tensor:
        """`(d,)`: in how many rows each number lies where its line has gone flat."""
        given = table[:, self.variables]
        low = self.spline.knots[:, 0]
        high = self.spline.knots[:, -1]
        margin = self.margin * (high - low)
        return ((given < low - margin) | (given > high + margin)).sum(0)

    def forward(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The lines, logarithms and cosines `(n, ...)` side by side, and the inputs `(n, d)`."""
        forms = self.raw_forms(table[:, self.variables].to(self.centre.dtype))
        line, log, position = (torch.stack(forms) - self.centre[:, None]) / self.scale[:, None]
        return torch.cat([line, log, self.spline.cosines(forms[2])], 1), (line + position) / 2


class Basis(Part):
    """The numbers' forms, and *flags*, each of which is raised by one value of one variable."""

    numbers: Numbers | None
    flag_variable: Tensor
    flag_value: Tensor
    flag_size: float
    term_order: Tensor  # (D,): the terms among all lines, logarithms, cosines and flags
    input_flags: Tensor  # the flags that are inputs too

    def forward(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The terms `(n, D)` and the inputs `(n, Z)` of some variables."""
        if not len(self.term_order):  # as for learned features alone
            nothing = table[:, :0].to(self.flag_value.dtype)
            return nothing, nothing
        flags = (table[:, self.flag_variable] == self.flag_value).to(self.flag_value.dtype) * self.flag_size
        smooth, inputs = (flags[:, :0], flags[:, :0]) if self.numbers is None else self.numbers(table)
        terms = torch.cat([smooth, flags], 1)[:, self.term_order]
        return terms, torch.cat([inputs, flags[:, self.input_flags]], 1)


class _Flags(NamedTuple):
    variable: Tensor
    value: Tensor
    rank: Tensor  # the value's place when the variable's commonest come first
    is_code: Tensor


def learn_basis(table: Tensor, variables: list[int], is_number: list[bool]) -> tuple[Basis, Layout]:
    """The basis of those of the listed `variables` that are not constant."""
    counted = {place: table[:, place].unique(return_counts=True) for place in variables}
    counted = {place: found for place, found in counted.items() if len(found[0]) > 1}
    chosen = torch.tensor([place for place in counted if is_number[place]], dtype=torch.int64)
    distinct = torch.tensor([len(counted[place][0]) for place in chosen.tolist()], dtype=torch.int64)
    is_curved = distinct > 2
    d = len(chosen)
    most_cosines = MANY_COSINES if len(table) > MANY_ROWS else FEW_COSINES
    cosines = min(most_cosines, ALL_COSINES // max(int(is_curved.sum()), 1))
    numbers = Numbers.learn(table, chosen, is_curved, cosines) if d else None
    flags, crowded = _choose_flags(counted, is_number, cosines)

    # Every possible term, in the order of `Basis.forward`: its column, its kind, and whether it is used.
    own = torch.arange(d)
    flag_column = d + flags.variable.unique(return_inverse=True)[1]
    column = torch.cat([own, own, own.repeat_interleave(cosines), flag_column])
    flag_kind = torch.where(flags.is_code, Kind.CODE, Kind.CATEGORY)
    kind = torch.cat([torch.full((d,), Kind.LINEAR), torch.full((d + d * cosines,), Kind.SMOOTH), flag_kind])
    has_log = torch.zeros_like(is_curved)
    if numbers is not None and cosines:
        low, high = numbers.spline.knots[:, 0], numbers.spline.knots[:, -1]
        has_log = is_curved & (low >= 0) & (high > LOG_RATIO * low)
    has_cosine = is_curved[:, None] & (torch.arange(1, cosines + 1) < distinct[:, None])
    is_used = torch.cat(
        [torch.ones_like(has_log), has_log, has_cosine.flatten(), torch.ones_like(flags.is_code)]
    )

    used = is_used.nonzero()[:, 0]
    order = used[kind[used].argsort(stable=True)]
    input_flags = (flags.rank < INPUT_CATEGORIES).nonzero()[:, 0]
    basis = Basis(
        numbers=numbers,
        flag_variable=flags.variable,
        flag_value=flags.value,
        flag_size=FLAG_SIZE,
        term_order=order,
        input_flags=input_flags,
    )
    plain = int((kind[order] <= Kind.CATEGORY).sum())
    variable = torch.cat([chosen, chosen, chosen.repeat_interleave(cosines), flags.variable])
    input_column = torch.cat([own, flag_column[input_flags]])
    return basis, Layout(kind[order], column[order], variable[order], input_column, plain, crowded)


def _positive_median(given: Tensor) -> Tensor:
    """`(d,)`: the lower median of each column's positive values, or 1 if it has none."""
    positives = (given > 0).sum(0, keepdim=True)
    middle = given.sort(0, descending=True).values.gather(0, positives // 2)
    return torch.where(positives > 0, middle, 1)[0]


def _choose_flags(
    counted: dict[int, tuple[Tensor, Tensor]], is_number: list[bool], cosines: int
) -> tuple[_Flags, list[int]]:
    """The flags of the categories and of the codes, and the variables that had too many categories."""
    sizes = {place: len(values) for place, (values, _) in counted.items()}
    categories = [place for place in counted if not is_number[place]]
    codes = []
    room = ALL_CODES
    for place in sorted((place for place in counted if is_number[place]), key=sizes.__getitem__):
        most_values = min(MAX_CODES, int(counted[place][1].sum()) // ROWS_FOR_A_CODE, room)
        if max(cosines + 1, 2) < sizes[place] <= most_values:  # with fewer, the cosines fit each value
            codes.append(place)
            room -= sizes[place]
    most = max([2, *(sizes[place] for place in categories)])
    while most > 2 and sum(min(sizes[place], most) for place in categories) > MAX_CATEGORIES:
        most = min(most - 1, MAX_CATEGORIES)

    found = [torch.zeros(4, 0, dtype=torch.float64)]
    for place in categories + codes:
        values, counts = counted[place]
        values = values[counts.argsort(descending=True, stable=True)].double()
        values = values if is_number[place] else values[:most]
        variable = torch.full_like(values, place)
        is_code = torch.full_like(values, is_number[place])
        found.append(torch.stack([variable, values, torch.arange(len(values)), is_code]))
    variable, value, rank, is_code = torch.cat(found, 1)
    crowded = [each for each in categories if sizes[each] > most]
    return _Flags(variable.long(), value, rank, is_code.bool()), crowded
