"""From a set's fits on every fold to its candidates, their held-out predictions and their weights."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ... import _solvers
from ..._autograd.refusals import without_gradient
from ..._core.batching import Batch, chunk_size
from ..._core.candidates import always_columns, average
from ..._core.folds import Folds, by_row, check_weighted_folds, predict_tests, training_counts
from ..._core.inputs import Data, broadcast_batches
from ..._core.loss import mean_loss
from ..._core.noise import without_noise
from ..._core.options import Options
from ..._core.progress import Counts, progress
from ..._core.whitening import roundings
from ..bagging import bag_draws
from ..pipeline import ITERATION_LIMIT, Fields, Weighing, warn_of_unconverged
from .kinds import MIDDLE_ONLY, families_of, kinds_of
from .training import Fits, TrainingRows

# A level's own fit has as much say as the middle's when its tail holds this many rows, and so many more for
# each degree of freedom. Both were chosen on macroeconomic, spectral and simulated tasks.
TAIL_ROWS = 3.0
TAIL_ROWS_EACH = 0.25
# The folds' fits stand for the fit on all rows if each row trains at least this share of them.
LEAST_COVER = 0.4
# Unless `bagging` gives another number, folds that are runs of rows get this many bags.
BAGS_OF_RUNS = 16


def _fit_folds(
    data: Data, options: Options, folds: Folds, label: Tensor, count: int, counts: Counts | None
) -> Fits:
    """The set's `count` models on all rows and on each fold, with fields `(B, 1 + J, ...)`."""
    items, n, K = data.X.shape
    held = always_columns(options.always, data)
    order = label.new_tensor([*held, *sorted(set(range(K)) - set(held))])
    precision = roundings(data.X, data.single)
    X = without_noise(data.X, data.weight, options.intercept, precision)
    engine = _solvers.engine_named(data.engine)
    fits = 1 + folds.count
    size = data.weight.new_empty(items * fits, len(options.tau), count)  # type: ignore[arg-type]
    whole = Fits(size.new_empty(*size.shape, 1 + K), size, label.new_ones(len(size), dtype=torch.bool))
    finished = [0]
    if counts is not None:
        counts.append(lambda: finished[0])

    for some in torch.arange(items * fits, device=X.device).split(chunk_size(4 * n * K, X.device)):
        item = some // fits
        weight = data.weight[item] * training_counts(label, folds.train, item, some % fits)
        rows = TrainingRows.of(
            X[item][..., order], data.y[item].double(), weight, len(held), precision[order], options, engine
        )
        start = 0
        for kind in kinds_of(str(options.candidates)):
            for path in kind.fit(rows):
                own = slice(start, start + path.size.shape[2])
                coef = rows.in_users_units(path.coef)
                whole.coef[some, :, own] = torch.cat([coef[..., :1], coef[..., 1:][..., order.argsort()]], -1)
                whole.size[some, :, own] = path.size
                whole.converged[some] &= path.converged
                finished[0] += len(some) * path.size.shape[2]
                start = own.stop
    return Fits(*(field.unflatten(0, (items, fits)) for field in whole))


def _shifts(errors: Tensor, weight: Tensor, options: Options, data: Data) -> Tensor:
    """`(B, T, M)`: each level of the held-out `errors` `(B, N, M)`."""
    items, tests, count = errors.shape
    rows = TrainingRows.of(
        errors.new_zeros(items * count, tests, 0),
        errors.mT.flatten(0, 1),
        weight.repeat_interleave(count, 0),
        0,
        errors.new_zeros(0),
        replace(options, smoothing=0.0),
        _solvers.engine_named(data.engine),
    )
    constants = rows.regress(rows.optional, rows.optional.new_zeros(items * count, 1, 0, dtype=torch.bool))
    return constants.coef.view(items, count, -1).mT


def _blend_with_middle(
    fits: Fits, shifts: Tensor, levels: Tensor, rows: Tensor, families: tuple[str, ...]
) -> None:
    """Average each level's own fit with the middle's, which the `shifts` move to that level.

    A tail with few rows for each coefficient gives a noisy fit, and one that is too near the middle on new
    rows. The middle is steadier, and held-out errors tell how far to move it.
    """
    tail = rows[:, None, None, None] * torch.minimum(levels, 1 - levels)[:, None]
    own_share = tail / (tail + TAIL_ROWS + TAIL_ROWS_EACH * fits.size[:, :, :-1])
    own_share *= own_share.new_tensor([family not in MIDDLE_ONLY for family in families])
    for level in range(len(levels)):
        own = fits.coef[:, :, level]
        own.lerp_(fits.coef[:, :, -1], 1 - own_share[:, :, level, :, None])
        own[..., 0] += (1 - own_share[:, :, level]) * shifts[:, None, level]


def _final_fits(by_fit: Tensor, folds: Folds) -> Tensor:
    """The mean of the folds' fits, which is steadier than the one on all rows, and is what was validated.

    Folds that neglect some rows, as those that run forward do the last, leave the fit on all rows.
    """
    if folds.train is not None and (folds.train > 0).double().mean(0).min() < LEAST_COVER:
        return by_fit[:, 0]
    return by_fit[:, 1:].mean(1)


def _fit_chunk(
    data: Data,
    options: Options,
    folds: Folds,
    label: Tensor,
    weighing: Weighing | None,
    counts: Counts | None,
) -> Fields:
    """Fields `(B, T, ...)`. The options have a tuple of levels."""
    levels = data.weight.new_tensor(options.tau)
    with_middle = replace(options, tau=(*levels.tolist(), 0.5))
    families = families_of(str(options.candidates), data.X.shape[2] - len(options.always))
    fits = _fit_folds(data, with_middle, folds, label, len(families), counts)
    X = data.X.double()
    tested = slice(None) if folds.rows is None else folds.rows
    y = data.y.double()[:, tested]
    weight = data.weight[:, tested]

    def held_out(level: int) -> Tensor:
        return predict_tests(X, fits.coef[:, 1:, level], label, folds.rows)

    if options.intercept:
        shifts = _shifts(y[..., None] - held_out(-1), weight, options, data)
        _blend_with_middle(fits, shifts, levels, (data.weight > 0).sum(1), families)
    predictions = torch.stack([held_out(level) for level in range(len(levels))], 1)
    coef = _final_fits(fits.coef[:, :, :-1], folds)
    oof = by_row(predictions.flatten(0, 1), folds.rows, X.shape[1]).unflatten(0, predictions.shape[:2])
    criterion = y[:, None], weight[:, None], levels, options.p
    fields = {
        "oof": oof,
        "candidate_cv_loss": mean_loss(predictions, *criterion),
        "candidates": coef[..., 1:] != 0,
        "candidate_coef": coef[..., 1:].contiguous(),
        "candidate_intercept": coef[..., 0].contiguous(),
        "_sizes": _final_fits(fits.size[:, :, :-1], folds),
        "converged": fits.converged.all(1, keepdim=True).expand(-1, len(levels)),
    }
    if weighing is not None:
        each_y = y.repeat_interleave(len(levels), 0)
        each_weight = weight.repeat_interleave(len(levels), 0)
        engine = _solvers.engine_named(data.engine)
        found = weighing.solve(
            predictions.flatten(0, 1),
            each_y,
            each_weight,
            levels.repeat(len(y)),
            options.p,
            engine,
            folds.rows,
        )
        weights, converged = (each.unflatten(0, predictions.shape[:2]) for each in found)
        model = average(weights, coef)
        fields |= {
            "weights": weights,
            "cv_loss": mean_loss(predictions @ weights[..., None], *criterion)[..., 0],
            "coef": model[..., 1:],
            "intercept": model[..., 0],
            "converged": fields["converged"] & converged,
        }
    return {name: data.result(value) for name, value in fields.items()}


def _weighing(data: Data, options: Options, folds: Folds, count: int) -> Weighing:
    """Rows in time order hold few independent episodes, and weights that suit these alone would be noisy.

    So if each fold tests one run of rows, the weights are bagged, and a bag weighs each run as a whole.
    """
    n = data.X.shape[-2]
    label = folds.label
    tests_in_order = folds.rows is None or torch.equal(folds.rows, torch.arange(n, device=label.device))
    if label.ndim > 1 or not tests_in_order or (label.diff() < 0).any():
        return Weighing.of(options, count, data)
    by_fold = bag_draws(options.bagging or BAGS_OF_RUNS, folds.count, options.seed, label.device)
    return Weighing.of(replace(options, bagging=0), count, data)._replace(draws=by_fold[:, label])


def fit_set(data: Data, options: Options, folds: Folds, *, averaged: bool) -> dict[str, Any]:
    """As `fit_candidates`, for the set that `options.candidates` names."""
    name = str(options.candidates)
    if options.penalty is not None or options.l1 is not None:
        raise ValueError(f"candidates={name!r} chooses its own penalties, so it takes no penalty or l1")
    n, K = data.X.shape[-2:]
    optional = K - len(always_columns(options.always, data))
    if optional == 0:
        raise ValueError(f"candidates={name!r} needs a column that is not in `always`, and X has none")
    axes = broadcast_batches(
        X=data.X.shape[:-2],
        y=data.y.shape[:-1],
        sample_weight=data.weight.shape[:-1],
        folds=folds.label.shape[:-1],
    )
    if data.weighted:
        check_weighted_folds(folds, data.weight)
    has_levels = isinstance(options.tau, tuple)
    levels = options.tau if isinstance(options.tau, tuple) else (options.tau,)
    count = len(families_of(name, optional))
    weighing = _weighing(data, options, folds, count) if averaged else None
    fits = 1 + folds.count
    floats_each = 2 * n * K + (len(levels) + 1) * count * (fits * K + 4 * folds.label.shape[-1])
    batch = Batch(axes, 0.5, floats_each, data.X.device)
    rows = batch.split(data.X, 2), batch.split(data.y, 1), batch.split(data.observations, 1)

    parts = []
    with torch.no_grad(), progress(batch.count * fits * count, n * K * len(levels)) as counts:
        for X, y, weight, label in zip(*rows, batch.split(folds.label, 1), strict=True):
            chunk = replace(data, X=X.detach(), y=y.detach(), weight=weight.detach())
            parts.append(_fit_chunk(chunk, replace(options, tau=levels), folds, label, weighing, counts))
    fields = {
        key: batch.join([part[key] if has_levels else part[key][:, 0] for part in parts]) for key in parts[0]
    }
    warn_of_unconverged(fields["converged"], ITERATION_LIMIT)
    refusal = (
        f"candidates={name!r} has no gradients, since its scales, components and paths are chosen from the "
        "data. Detach the inputs; or for a fit with gradients, give candidates with penalty= or l1="
    )
    inputs = data.X, data.y, data.weight
    fields = {key: without_gradient(value, refusal, *inputs) for key, value in fields.items()}
    return {**fields, "_families": families_of(name, optional)}
