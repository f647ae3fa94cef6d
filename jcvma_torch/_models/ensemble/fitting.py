"""From rows to the fitted ensemble, step by step."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.inputs import Data
from ..._core.options import Options
from ..averaging import Bounds
from . import weighing
from .distinct import DistinctRows
from .families import FAMILIES, Family
from .levels import Levels
from .member import Fitted, members_of_target
from .model import Ensemble, describe
from .pruning import members_that_pay
from .rows import Columns
from .sample import Sample
from .targets import bounds_by_target, by_target
from .transform import widened
from .trial import after_trial
from .validation import Details, Findings, Validation, details_of, validate
from .views import choose_views
from .weighing import Average, Candidates
from .wild import unforeseen_rows

# Wraps the families as they are fitted one after another, as a progress bar does.
Progress = Callable[[list[Family]], Iterable[Family]]


class FittedEnsemble(NamedTuple):
    ensemble: Ensemble
    validations: list[Validation]  # for each target
    findings: Findings
    details: Details | None  # of a single target


def fit_ensemble(
    data: Data,
    columns: Columns,
    families: Mapping[str, Family],
    options: Options,
    bounds: Sequence[Bounds],
    progress: Progress = iter,
) -> FittedEnsemble:
    """Fit variables `(n, V)` to a target `(n,)`, or to several `(D, n)`, each with its bounds.

    Call it within `plain_torch`, with a tuple of levels as `tau`.
    """
    distinct = DistinctRows.of(data, columns.is_number, options)
    seen = {family.sees for family in families.values()}
    views = choose_views(distinct.table, distinct.y, columns, "columns" in seen, "block" in seen)
    samples = Sample.of_each_target(distinct, columns, views, options)
    bounds = [_widened_range(each.y, own) for each, own in zip(samples, bounds, strict=True)]

    chosen = after_trial(samples, _suitable(samples[0], families), bounds)
    fitted = [each for family in progress(list(chosen.values())) for each in family.fit(samples)]
    fitted = fitted or FAMILIES["nested"].fit(samples)  # which has a constant, if nothing else
    wild = [
        unforeseen_rows(sample, members_of_target(fitted, target)) for target, sample in enumerate(samples)
    ]
    bounds = [
        _widened_range(each.y[~own], limits) for each, own, limits in zip(samples, wild, bounds, strict=True)
    ]
    tried = Candidates.of_each_target(samples, fitted, bounds, weighing.WEIGHED_ROWS)
    named = {name for name, family in families.items() if family.is_named}
    kept, candidates = members_that_pay(samples, fitted, tried, bounds, named)
    averages = [_average(own, options, limits) for own, limits in zip(candidates, bounds, strict=True)]
    ensemble = _assembled(samples[0], kept, tried, candidates, averages, bounds)

    y = torch.atleast_2d(data.y).double()
    return FittedEnsemble(
        ensemble=ensemble,
        validations=validate(ensemble, y, data.weight, samples, kept, tried, averages),
        findings=Findings.of(samples, fitted, wild),
        details=details_of(samples[0], tried[0], bounds[0]) if len(samples) == 1 else None,
    )


def _widened_range(y: Tensor, bounds: Bounds) -> Bounds:
    """The widened range of the targets, as far as the bounds allow it."""
    low, high = bounds
    lowest, highest = widened(float(y.min()), float(y.max()))
    return min(max(lowest, low), high), max(min(highest, high), low)


def _suitable(sample: Sample, families: Mapping[str, Family]) -> dict[str, Family]:
    has_view = {"block": sample.block is not None, "columns": len(sample.layout.kind) or sample.block is None}
    found = {
        name: each
        for name, each in families.items()
        if has_view[each.sees] and len(sample.y) >= each.least_rows
    }
    # Shared by several targets, the rough kernel is little more than the block's exponential one.
    if sample.is_joint and sample.views.is_seen_twice and "block" in found:
        return {name: each for name, each in found.items() if name != "rough" or each.is_named}
    return found


def _average(candidates: Candidates, options: Options, bounds: Bounds) -> Average:
    average = Average.of(candidates.rows, candidates.forecasts, candidates.width, options, bounds)
    return average._replace(converged=average.converged and candidates.converged)


def _assembled(
    sample: Sample,
    kept: Sequence[Fitted],
    tried: Sequence[Candidates],
    candidates: Sequence[Candidates],
    averages: Sequence[Average],
    bounds: Sequence[Bounds],
) -> Ensemble:
    members = [each.member for each in kept]
    each_levels = [each.levels for each in candidates if each.levels is not None]
    levels = Levels.joined(each_levels) if len(each_levels) > 1 else next(iter(each_levels), None)
    count = len(describe(members, levels))  # a target may lack the last way, which then gets no weight
    weights = [pad(each.weights, (0, count - each.weights.shape[1])) for each in averages]
    described = max((each.described for each in tried), key=len)
    return Ensemble(
        tau=sample.levels,
        basis=sample.basis,
        block=sample.block,
        members=members,
        levels=levels,
        weights=by_target(weights),
        calibration=by_target([each.calibration[:, None] for each in averages])[..., 0],
        bounds=bounds_by_target(bounds),
        tried=tuple((each.family, each.label) for each in described) if len(described) > count else (),
    )
