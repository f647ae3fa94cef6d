"""From checked inputs to results, a chunk at a time: fits, predictions, weights and the average."""

import math
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .. import _solvers
from .._autograd.fits import differentiable_coef
from .._autograd.predictions import criterion_at, out_of_fold, tested_rows
from .._autograd.refusals import for_reverse_mode
from .._core.batching import Batch, distinct, halving
from .._core.candidates import always_columns, average, candidate_mask, entry_order
from .._core.errors import ConvergenceWarning, RankWarning, warn
from .._core.folds import Folds, by_row, check_weighted_folds, training_counts
from .._core.inputs import Data, broadcast_batches, refuse_where
from .._core.names import listing
from .._core.noise import without_noise
from .._core.options import Options
from .._core.progress import Counts, progress
from .._core.whitening import roundings
from .._solvers.polytope import Polytope
from .._solvers.problem import AUTO_BANDWIDTH, SWEPT_LEVELS, Engine, FitProblem, FitSolution
from .._solvers.resolution import resolved
from .bagging import bag_draws

MAX_NAMED = 10
# Why a result may not be optimal, and what to do about it.
ITERATION_LIMIT = (
    "a solver reached its iteration limit",
    "look for extreme values in the data, or try the other engine",
)
BEYOND_FLOAT64 = (
    "the residuals are too small beside the fitted terms for float64 to resolve",
    "take large offsets off X and y, or take logarithms of columns that span many powers of ten",
)

Fields = dict[str, Tensor]


class Weighing(NamedTuple):
    """How the weights of every problem in a call are chosen."""

    polytope: Polytope | None
    draws: Tensor | None  # (bags, n)
    eligible: list[int] | None

    @classmethod
    def of(cls, options: Options, count: int, data: Data) -> Self:
        # cvxpy takes a second to import, so it waits until now, but not for the threads.
        from .._autograd import constraints, weights_layer  # noqa: F401

        polytope = (
            None if options.constraints is None else constraints.polytope_of(options.constraints, count)
        )
        draws = None
        if options.bagging:
            draws = bag_draws(options.bagging, data.X.shape[-2], options.seed, data.X.device)
        return cls(polytope, draws, options.eligible)

    def solve(
        self,
        predictions: Tensor,
        y: Tensor,
        weight: Tensor,
        tau: Tensor,
        p: int,
        engine: Engine,
        rows: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """The weights `(B, M)` for predictions `(B, N, M)` of the tested `rows`, and if they converged."""
        from .._autograd.weights_layer import optimal_weights

        draws = self.draws if self.draws is None or rows is None else self.draws[:, rows]
        if self.eligible is None:
            return optimal_weights(predictions, y, weight, tau, p, engine, self.polytope, draws)
        eligible = torch.tensor(self.eligible, device=y.device)
        weights, converged = optimal_weights(
            predictions[..., eligible], y, weight, tau, p, engine, self.polytope, draws
        )
        return torch.zeros_like(predictions[:, 0]).index_copy(1, eligible, weights), converged


def bandwidth_of(options: Options) -> float:
    if options.p == 2 and options.tau in (0.5, (0.5,)):
        return 0.0  # smoothing a parabola only lifts it
    return AUTO_BANDWIDTH if options.smoothing == "auto" else float(options.smoothing)


def _penalties(options: Options, mask: Tensor, data: Data) -> Fields:
    """`penalty` and `l1` as `(..., M, K)`, but for one whose absence gives the same results and gradients."""
    count, K = mask.shape[-2:]
    found = {}
    for name in ("penalty", "l1"):
        if getattr(options, name) is None:
            continue
        penalty = torch.as_tensor(getattr(options, name), dtype=torch.float64, device=mask.device)
        if any(given not in (1, size) for given, size in zip(penalty.shape[::-1], (K, count), strict=False)):
            raise ValueError(
                f"{name} must broadcast over {count} candidate(s) and {K} columns, "
                f"got shape {tuple(penalty.shape)}"
            )
        if options.always:
            is_optional = penalty.new_ones(K)
            is_optional[always_columns(options.always, data)] = 0
            penalty = penalty * is_optional
        if penalty.requires_grad or penalty.any():
            found[name] = penalty.expand(*penalty.shape[:-2], count, K)
    return found


def _cross_validate(
    problem: FitProblem, coef: Tensor, label: Tensor, rows: Tensor | None, weighing: Weighing | None
) -> Fields:
    """The folds' results for one chunk, and if asked the weights and the average."""
    predictions, losses = out_of_fold(problem, coef, label, rows)
    fields = {"oof": by_row(predictions, rows, problem.y.shape[1]), "candidate_cv_loss": losses}
    if weighing is not None:
        criterion = tested_rows(problem, rows)
        weights, fields["converged"] = weighing.solve(predictions, *criterion, problem.engine, rows)
        model = average(weights, coef[:, 0])
        cv_loss = criterion_at(weights, predictions, *criterion, is_minimum=weighing.draws is None)
        fields |= {"weights": weights, "cv_loss": cv_loss, "coef": model[:, 1:], "intercept": model[:, 0]}
    return fields


def _design_columns(mask: Tensor, options: Options) -> Tensor:
    return entry_order(distinct(mask), options.intercept).expand(mask.shape[0], -1, -1)


def _solve(problem: FitProblem) -> tuple[Tensor, FitSolution]:
    """Every fit's coefficients with their gradients, and the solver's record."""
    solution = _solvers.fit(problem)
    return differentiable_coef(problem, solution), solution


def _solve_in_own_orders(problem: FitProblem, data: Data, options: Options) -> tuple[Tensor, FitSolution]:
    """As `_solve`, but the candidates of each fold add columns in the order that its training rows give."""
    alone = problem._replace(label=torch.zeros_like(problem.label), train=None, folds=0)
    item, parts = torch.arange(len(data.y), device=data.y.device), [_solve(alone)]
    for fit in range(1, 1 + problem.folds):
        counts = training_counts(problem.label, problem.train, item, torch.full_like(item, fit))
        rows = replace(data, weighted=False).on_rows(counts)
        mask = candidate_mask(
            "nested", options.order, options.intercept, rows, options.column_groups, options.always
        )
        columns = _design_columns(mask, options)
        parts.append(_solve(alone._replace(y=rows.y.double(), weight=rows.weight, columns=columns)))
    coefs, solutions = zip(*parts, strict=True)
    return torch.cat(coefs, 1), FitSolution(*(torch.cat(each, 1) for each in zip(*solutions, strict=True)))


def _fit_chunk(
    data: Data,
    options: Options,
    engine: Engine,
    folds: Folds,
    weighing: Weighing | None,
    counts: Counts | None,
    extra_names: list[str],
    start: int,
    *chunk: Tensor,
) -> Fields:
    X, y, weight, tau, mask, label, *others = chunk
    extras = dict(zip(extra_names, others, strict=True))
    levels = len(options.tau) if isinstance(options.tau, tuple) else 1
    precision = roundings(X, data.single)
    problem = FitProblem(
        X=without_noise(X, weight, options.intercept, precision),
        y=y.double(),
        weight=weight,
        tau=tau,
        columns=_design_columns(mask, options),
        label=label if folds.train is None else label.new_zeros(y.shape[1]).expand_as(y),
        train=folds.train,
        folds=folds.count,
        p=options.p,
        bandwidth=bandwidth_of(options),
        engine=engine,
        precision=precision,
        penalty=extras.get("penalty"),
        l1=extras.get("l1"),
        progress=counts,
        levels=levels,
        first_level=start % levels,
    )
    if folds.count and options.order and options.order_on == "train":
        coef, solution = _solve_in_own_orders(problem, replace(data, X=X, y=y, weight=weight), options)
    else:
        coef, solution = _solve(problem)
    fields = _cross_validate(problem, coef, label, folds.rows, weighing) if folds.count else {}
    fitted, converged = coef.select(1, 0), solution.converged.all((1, 2))
    dropped = mask & (solution.basis[:, 0, :, 1:] < 0)
    if problem.l1 is not None:  # a lasso's zeros are what was asked for
        dropped &= problem.l1 == 0
    fields |= {
        "converged": converged & fields["converged"] if "converged" in fields else converged,
        "resolved": resolved(problem, solution),
        "dropped": dropped.any(1),
        "candidates": mask,
        "candidate_coef": fitted[..., 1:].contiguous(),  # a view would keep the folds' fits alive
        "candidate_intercept": fitted[..., 0].contiguous(),
    }
    return {name: data.result(value) for name, value in fields.items()}


def fit_candidates(
    data: Data, options: Options, mask: Tensor, folds: Folds | None, *, averaged: bool
) -> Fields:
    """A result's fields: the candidates' fits, with `folds` their predictions, and if asked the average."""
    (n, K), count, device = data.X.shape[-2:], mask.shape[-2], data.X.device
    folds = folds or Folds(0, torch.zeros(n, dtype=torch.int64, device=device))
    extras = _penalties(options, mask, data)
    axes = broadcast_batches(
        X=data.X.shape[:-2],
        y=data.y.shape[:-1],
        sample_weight=data.weight.shape[:-1],
        candidates=mask.shape[:-2],
        folds=folds.label.shape[:-1],
        **{name: each.shape[:-2] for name, each in extras.items()},
    )
    if data.weighted and folds.count:
        check_weighted_folds(folds, data.weight)
    X, y, given, *penalties = for_reverse_mode(data.X, data.y, data.weight, *extras.values())
    weight, engine = replace(data, weight=given).observations, _solvers.engine_named(data.engine)
    # The penalty stands against the loss under the weights as they were given.
    if data.weighted:
        penalties = [each * (weight.sum(-1) / given.sum(-1))[..., None, None] for each in penalties]

    # Whole chunks on threads leave no stage serial, but autograd's hooks belong to the calling thread.
    untracked = engine.shortcuts and not any(each.requires_grad for each in (X, y, weight, *penalties))
    weighing = Weighing.of(options, count, data) if averaged else None
    floats_each = folds.label.shape[-1] * (3 * K + 8 * count + 2 * options.bagging)
    floats_each += 4 * (1 + folds.count) * count * (K + 1)
    # One table's levels share its memory, so a chunk of them needs little more than its results.
    least = SWEPT_LEVELS if (untracked or penalties) and math.prod(axes) == 1 else 1
    batch = Batch(axes, options.tau, floats_each, device, torch.get_num_threads() if untracked else 1, least)
    rows = batch.split(X, 2), batch.split(y, 1), batch.split(weight, 1)
    fits = batch.split(mask, 2), batch.split(folds.label, 1), *(batch.split(each, 2) for each in penalties)
    chunks = zip(batch.starts, *rows, batch.tau, *fits, strict=True)
    with progress(batch.count * (1 + folds.count) * count, n * (K + 1)) as counts:
        fit_from = partial(_fit_chunk, data, options, engine, folds, weighing, counts, list(extras))

        def fit_chunk(chunk: tuple[Any, ...]) -> list[Fields]:
            start, *tensors = chunk
            return halving(lambda offset, *some: fit_from(start + offset, *some), *tensors)

        if engine.shortcuts and batch.threads > 1:
            parts = list(chain(*engine.shortcuts.map_on_threads(fit_chunk, chunks, batch.threads)))
        else:
            parts = list(chain(*map(fit_chunk, chunks)))

    _warn_of_dropped([part.pop("dropped") for part in parts], data.names)
    fields = {name: batch.join([part.pop(name) for part in parts]) for name in list(parts[0])}
    converged, is_resolved = fields["converged"], fields.pop("resolved")
    fields["converged"] = converged & is_resolved
    if not fields["converged"].all():
        warn_of_unconverged(converged, ITERATION_LIMIT)
        warn_of_unconverged(is_resolved, BEYOND_FLOAT64)
    return fields


def fit_weights(data: Data, options: Options, per_level: bool = False, direct: bool = False) -> Fields:
    """The `weights` for the predictions in `data.X`, which if `per_level` has the results' axis of levels.

    Rows of weight 0 may hold NaN. `direct` is as in `optimal_weights`.
    """
    from .._autograd.weights_layer import optimal_weights

    n, count = data.X.shape[-2:]
    levels = len(options.tau) if isinstance(options.tau, tuple) else 0
    per_level = per_level and levels > 0
    if per_level and data.X.shape[-3:-2] != (levels,):
        raise ValueError(
            f"with per_level=True, predictions must have shape (..., {levels}, n, M) for the {levels} levels "
            f"in tau, got {tuple(data.X.shape)}"
        )
    own_axes = data.X.shape[: -2 - per_level]
    axes = broadcast_batches(predictions=own_axes, y=data.y.shape[:-1], sample_weight=data.weight.shape[:-1])
    batch = Batch(axes, options.tau, n * (8 * count + 2 * options.bagging), data.X.device)
    rules = Weighing.of(options, count, data)[:2]
    engine = None if data.engine == "diffcp" else _solvers.engine_named(data.engine)
    predictions, y, weight = for_reverse_mode(data.X, data.y, data.weight)
    predictions, y, weight = _without_gaps(predictions, y, weight, per_level)
    inputs = (batch.split(predictions, 2, per_level), batch.split(y, 1), batch.split(weight, 1), batch.tau)

    def weigh(
        start: int, columns: Tensor, response: Tensor, mass: Tensor, tau: Tensor
    ) -> tuple[Tensor, Tensor]:
        return optimal_weights(
            columns.double(), response.double(), mass, tau, options.p, engine, *rules, direct
        )

    chunks = [part for chunk in zip(*inputs, strict=True) for part in halving(weigh, *chunk)]
    weights, converged = (batch.join(parts) for parts in zip(*chunks, strict=True))
    warn_of_unconverged(converged, ITERATION_LIMIT)
    return {"weights": data.result(weights), "converged": data.result(converged)}


def _without_gaps(
    predictions: Tensor, y: Tensor, weight: Tensor, per_level: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Put 0 for NaN, which only rows of weight 0 may hold. Those rows' weights then have no gradient."""
    if not (predictions.detach().sum() + y.detach().sum()).isnan():
        return predictions, y, weight
    wanted = "finite wherever sample_weight is not 0"
    counted = (weight[..., None, :] if per_level else weight)[..., None] > 0
    for name, values, matter in (("predictions", predictions, counted), ("y", y, weight > 0)):
        refuse_where((values.isnan() & matter).sum_to_size(values.shape) > 0, values, name, wanted)
    gaps = predictions.isnan().any(-1)
    gaps = (gaps.any(-2) if per_level else gaps) | y.isnan()
    return predictions.nan_to_num(), y.nan_to_num(), torch.where(gaps, 0, weight)


def _warn_of_dropped(chunks: list[Tensor], names: tuple[str, ...] | None) -> None:
    if (dropped := chunks[0] if len(chunks) == 1 else torch.cat(chunks)).any():
        columns = dropped.any(0).nonzero()[:, 0].tolist()
        listed = listing([names[column] if names else column for column in columns], MAX_NAMED, repr)
        warn(
            f"column{'s' * (len(columns) > 1)} {listed} of X got coefficient 0 wherever the intercept and "
            "earlier columns already span it: the column is constant or collinear, it is 0 but for rounding, "
            "or there are too few rows",
            RankWarning,
        )


def warn_of_unconverged(converged: Tensor, trouble: tuple[str, str]) -> None:
    if not converged.all():
        failed = (~converged).nonzero().tolist()
        where = f" for {len(failed)} of {converged.numel()} items, at {listing(failed, MAX_NAMED, str)}"
        cause, remedy = trouble
        warn(
            f"{cause}{where * bool(converged.ndim)}, so the result may not be optimal "
            f"(see `converged`); {remedy}",
            ConvergenceWarning,
        )
