"""The paper's nested linear models, thinned to a few sizes.

A table's columns enter in the order of their correlation with the target, found inside each fold. A block's
principal components enter widest first.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...._averaging.pipeline import fit_candidates
from ...._core.candidates import Groups, candidate_mask
from ...._core.errors import RankWarning, silenced
from ...._core.inputs import check_data
from ...._core.names import count
from ..basis import Kind
from ..member import Fitted, LinearMember
from ..ridge import linear
from ..rows import RowForms
from ..sample import Sample, Split
from ..transform import Transform, widened
from ..wild import ordinary_range

# Sizes in geometric steps, since neighbouring sizes forecast nearly alike.
SIZES = 7
# The largest model has about this many terms at most, and at least this many rows for each. Larger ones are
# left to the families that shrink.
MAX_TERMS, ROWS_FOR_A_TERM = 40, 4
# So is a column with more categories than this.
MAX_CATEGORIES = 12
# On many rows these models seldom get weight, so for each of several targets they stop at few terms.
MANY_ROWS, FEW_TERMS = 1_000, 4
# So few coefficients are settled by this many rows.
MOST_ROWS = 50_000
# What earlier columns leave of a column is only rounding if it lies between these shares of its size, as when
# a table in float32 has a temperature in two units. Less than that the solver leaves out by itself.
ROUNDING = (1e-12, 1e-4)
ROWS_FOR_ROUNDING = 2_000


class ComponentsMember(LinearMember):
    def forward(self, rows: RowForms) -> Tensor:
        return self.transform.back(linear(rows.components[:, : self.coef.shape[-1] - 1], self.coef))


def nested_members(sample: Sample) -> list[Fitted]:
    kind = sample.layout.kind
    column = sample.layout.column
    has_few_categories = (kind == Kind.CATEGORY) & (column.bincount()[column] <= MAX_CATEGORIES)
    is_line = kind == Kind.LINEAR
    is_used = is_line | has_few_categories
    is_used[is_line] = ~_adds_only_rounding(sample.rows.terms[:ROWS_FOR_ROUNDING, is_line]).to(is_used.device)
    terms = is_used.nonzero()[:, 0]
    groups = Groups.of(column[terms].tolist())
    transform = sample.transforms[0].replace(mean=0.0, unit=1.0)
    sizes = _sizes(sample, len(terms), groups.total)
    found, held_out, converged = _fit(
        sample, transform, sample.rows.terms[:, terms], sizes, "correlation", groups
    )
    coef = found.new_zeros(len(found), 1 + len(kind))
    coef[:, 0] = found[:, 0]
    coef[:, 1 + terms] = found[:, 1:]
    labels = tuple(f"nested, {count(size, 'column') if size else 'a constant'}" for size in sizes)
    member = LinearMember(family="nested", transform=transform, levelled=labels, coef=coef)
    return [Fitted(member, held_out, converged)]


def component_members(sample: Sample) -> list[Fitted]:
    components = sample.rows.components
    transform = sample.transforms[0].replace(mean=0.0, unit=1.0)
    sizes = _sizes(sample, components.shape[1], components.shape[1])
    coef, held_out, converged = _fit(sample, transform, components[:, : sizes[-1]], sizes, None, None)
    labels = tuple(f"components, {f'the first {size}' if size else 'a constant'}" for size in sizes)
    member = ComponentsMember(family="components", transform=transform, levelled=labels, coef=coef)
    return [Fitted(member, held_out, converged)]


def _adds_only_rounding(X: Tensor) -> Tensor:
    """Bool `(K,)` for centred columns. A fit to such a column's noise gives wild forecasts for new rows."""
    X = X.double()
    rest = X.new_zeros(X.shape[1])
    rest[: len(X)] = torch.linalg.qr(X, mode="r").R.diagonal().abs()
    share = rest / X.norm(dim=0)
    return (ROUNDING[0] < share) & (share < ROUNDING[1])


def _sizes(sample: Sample, terms: int, columns: int) -> list[int]:
    """The models' numbers of columns, from 0 up, if all columns together have so many terms."""
    is_thinned = sample.is_joint and len(sample.y) >= MANY_ROWS
    most_terms = FEW_TERMS if is_thinned else MAX_TERMS
    room = min(most_terms, len(sample.y) // ROWS_FOR_A_TERM) * columns // max(terms, 1)
    most = min(columns, max(room, 1))
    return sorted({0, *(round(most ** (step / (SIZES - 1))) for step in range(SIZES))}) if most else [0]


def _without_wild_values(y: Tensor) -> Tensor:
    """The targets, with wild ones brought near the others.

    A quantile regression passes through some of its rows, and through a wild one it gives wild forecasts,
    which no fold shows if the folds' fits miss that row. A fit that passes through none is not changed.
    """
    return y.clamp(*widened(*ordinary_range(y)))


def _fit(
    sample: Sample,
    transform: Transform,
    X: Tensor,
    sizes: list[int],
    order: str | None,
    groups: Groups | None,
) -> tuple[Tensor, Tensor, bool]:
    """Coefficients `(T * sizes, 1 + columns)`, their held-out predictions, and whether all fits converged."""
    converged = []
    y = _without_wild_values(sample.y) if sample.options.p == 1 else sample.y

    def fit(split: Split) -> tuple[Tensor, Tensor]:
        train = split.train[:MOST_ROWS]
        data = check_data(X[train], y[train], split.weight[:MOST_ROWS], "auto")
        mask = candidate_mask("nested", order, True, data, groups)[sizes]
        fields = fit_candidates(replace(data, weighted=False), sample.options, mask, None, averaged=False)
        converged.append(bool(fields["converged"].all()))
        intercept = fields["candidate_intercept"][..., None]
        slopes = fields["candidate_coef"]
        coef = torch.cat([intercept, slopes], -1).flatten(0, 1)
        return coef, transform.back(linear(X[split.test], coef))

    with silenced(RankWarning):  # every category has a term, so one is always spare
        coef, held_out = sample.cross_fit(fit)
    return coef, held_out, all(converged)
