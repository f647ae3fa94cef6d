"""The candidates that the options name, fitted by whichever pipeline makes them."""

from typing import Any

from torch import Tensor

from .._core.candidates import candidate_mask, is_set
from .._core.errors import RankWarning, warn
from .._core.folds import Folds, make_folds
from .._core.inputs import Data, broadcast_batches
from .._core.names import count, listing
from .._core.noise import DEAD_RANGE, LEAST_DIMENSIONS, left_out_as_dead
from .._core.options import Options
from .pipeline import MAX_NAMED, fit_candidates


def without_dead_dimensions(mask: Tensor, data: Data, options: Options) -> Tensor:
    """Take an embedding's dead dimensions out of every candidate, and name them."""
    if data.X.shape[-1] <= LEAST_DIMENSIONS:
        return mask
    broadcast_batches(X=data.X.shape[:-2], sample_weight=data.weight.shape[:-1], candidates=mask.shape[:-2])
    dead = left_out_as_dead(data.X, data.weight, options.intercept)[..., None, :] & mask.any(-2, keepdim=True)
    if not dead.any():
        return mask
    columns = dead.flatten(0, -2).any(0).nonzero()[:, 0].tolist()
    listed = listing([data.names[column] if data.names else column for column in columns], MAX_NAMED, repr)
    warn(
        f"left out {count(len(columns), 'dead dimension')} of X, with coefficient 0: {listed}. The other "
        f"columns share a scale, as an embedding's do, and these vary by less than {DEAD_RANGE:g} of it; "
        "to keep one that is a measurement in tiny units, scale it up",
        RankWarning,
    )
    return mask & ~dead


def fit_chosen(data: Data, options: Options, folds: Folds | None, *, averaged: bool) -> dict[str, Any]:
    """As `fit_candidates`, for the `candidates` option. A set is always made inside folds."""
    if is_set(options.candidates, options.order):
        from .sets import fit_set

        folds = folds or make_folds(options.folds, options.seed, data)
        return fit_set(data, options, folds, averaged=averaged)
    mask = candidate_mask(
        options.candidates, options.order, options.intercept, data, options.column_groups, options.always
    )
    return fit_candidates(
        data, options, without_dead_dimensions(mask, data, options), folds, averaged=averaged
    )
