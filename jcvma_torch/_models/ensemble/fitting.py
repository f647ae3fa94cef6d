"""From rows to the fitted ensemble, step by step."""

from collections.abc import Callable, Iterable, Mapping

from ..._core.inputs import Data
from ..._core.options import Options
from ..averaging import Bounds
from .distinct import DistinctRows
from .families import FAMILIES, Family
from .model import Ensemble
from .rows import Columns
from .sample import Sample
from .transform import Transform
from .trial import after_trial
from .validation import Validation, validate
from .views import choose_views
from .weighing import Average, Candidates

# Wraps the families as they are fitted one after another, as a progress bar does.
Progress = Callable[[list[Family]], Iterable[Family]]


def fit_ensemble(
    data: Data,
    columns: Columns,
    families: Mapping[str, Family],
    options: Options,
    bounds: Bounds,
    progress: Progress = iter,
) -> tuple[Ensemble, Validation]:
    """Fit variables `(n, V)` to one target. Call it within `plain_torch`, with a tuple of levels as `tau`."""
    distinct = DistinctRows.of(data, columns.is_number, options)
    seen = {family.sees for family in families.values()}
    views = choose_views(distinct.table, distinct.y, columns, "columns" in seen, "block" in seen)
    sample = Sample.of(distinct, columns, views, options)
    bounds = _widened_range(bounds, sample.transforms[0])

    chosen = after_trial(sample, _suitable(sample, families), bounds)
    fitted = [each for family in progress(list(chosen.values())) for each in family.fit(sample)]
    fitted = fitted or FAMILIES["nested"].fit(sample)  # which has a constant, if nothing else
    candidates = Candidates.of(sample, fitted, bounds)
    average = Average.of(candidates, options, bounds)
    ensemble = Ensemble(
        tau=sample.levels,
        basis=sample.basis,
        block=sample.block,
        members=[each.member for each in fitted],
        levels=candidates.levels,
        weights=average.weights,
        calibration=average.calibration,
        bounds=bounds,
    )
    return ensemble, validate(ensemble, data, sample, fitted, candidates, average)


def _widened_range(bounds: Bounds, transform: Transform) -> Bounds:
    """The widened range of the targets, as far as the bounds allow it."""
    low, high = bounds
    return min(max(transform.low, low), high), max(min(transform.high, high), low)


def _suitable(sample: Sample, families: Mapping[str, Family]) -> dict[str, Family]:
    has_view = {"block": sample.block is not None, "columns": len(sample.layout.kind) or sample.block is None}
    return {
        name: each
        for name, each in families.items()
        if has_view[each.sees] and len(sample.y) >= each.least_rows
    }
