"""The paper's nested linear models, thinned to a few sizes, with the columns ordered inside each fold."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from ...._averaging.pipeline import fit_candidates
from ...._core.candidates import Groups, candidate_mask
from ...._core.errors import RankWarning, silenced
from ...._core.inputs import check_data
from ...._core.names import count
from ..basis import Kind
from ..evidence import apply
from ..member import Member
from ..sample import Sample, Split

SIZES = 7
# The largest model has about this many terms at most, and at least this many rows for each.
MAX_TERMS, ROWS_FOR_A_TERM = 40, 4
# A column with more categories than this is left to the families that shrink.
MAX_CATEGORIES = 12


def nested_members(sample: Sample) -> list[tuple[Member, Tensor]]:
    kind, part, _ = sample.layout
    terms = (
        (kind == Kind.LINEAR) | (kind == Kind.CATEGORY) & (part.bincount()[part] <= MAX_CATEGORIES)
    ).nonzero()[:, 0]
    groups, transform = Groups.of(part[terms].numpy()), sample.transforms[0]._replace(mean=0.0, unit=1.0)
    room = min(MAX_TERMS, len(sample.y) // ROWS_FOR_A_TERM) * groups.total // max(len(terms), 1)
    most = min(groups.total, max(room, 1))
    sizes = np.unique([0, *np.geomspace(1, most, SIZES).round().astype(int)] if most else [0]).tolist()
    columns, z, options = sample.rows.terms[:, terms], transform.forward(sample.y), sample.options
    converged = []

    def fit(_: int, split: Split) -> tuple[Tensor, Tensor]:
        data = check_data(columns[split.train], z[split.train], split.weight, "auto")
        mask = candidate_mask("nested", "correlation", True, data, groups)[sizes]
        fields = fit_candidates(replace(data, weighted=False), options, mask, None, averaged=False)
        converged.append(bool(fields["converged"].all()))
        coef = z.new_zeros(*fields["candidate_intercept"].shape, 1 + len(kind))
        coef[..., 0], coef[..., 1 + terms] = fields["candidate_intercept"], fields["candidate_coef"]
        return coef, transform.back(apply(sample.rows.terms[split.test], coef))

    with silenced(RankWarning):  # every category has a term, so one is always spare
        coef, held_out = sample.cross_fit(fit)
    labels = [count(size, "column") if size else "a constant" for size in sizes]
    return [(Member("nested", transform, coef, labels=labels, converged=all(converged)), held_out)]
