"""Warnings about the rows that a network gives to a head."""

import torch
from torch import Tensor

from .._core.errors import notify
from .._core.names import count
from .._models.ensemble.ridge import Moments, linear

# The label by which transformers and torch's cross entropy mark a position to ignore.
IGNORED_LABEL = -100
# Among targets of which this share are distinct, several equal ones are no chance.
DISTINCT_SHARE = 0.9
# Sequences are checked on at most so many rows and features, by a ridge fit in so many folds.
CHECKED_ROWS, CHECKED_FEATURES, FOLDS = 4_096, 256, 3
# The errors of a sequence go together if their correlation is at least this, and so many standard errors.
LEAST_CORRELATION, LEAST_Z_SCORE = 0.1, 4.0


def notify_of_ignored_labels(y: Tensor, weight: Tensor | None) -> None:
    """A target whose values run on through -100 gets no note."""
    if weight is not None:
        y = y[weight.expand_as(y) > 0]
    is_marked = y == IGNORED_LABEL
    others = y[~is_marked].double()
    if not is_marked.any() or not len(others):
        return
    nearest = (others - IGNORED_LABEL).abs().min()
    is_apart = others.min() > IGNORED_LABEL and nearest > (others - others.mean()).abs().mean() / 2
    is_only_tie = is_marked.sum() > 2 and len(others.unique()) > DISTINCT_SHARE * len(others)
    if is_apart or is_only_tie or others.min() >= 0:
        notify(
            f"{count(int(is_marked.sum()), 'target')} of {IGNORED_LABEL} were fitted as values. If that "
            'label means "ignore", as it does in transformers, give them a weight or a mask of 0'
        )


def notify_of_dependent_sequences(X: Tensor, y: Tensor, weight: Tensor, sequence: Tensor) -> None:
    """For features `(n, K)`, targets and weights `(D, n)`, and the number of each row's sequence, rising."""
    for target in (0, len(y) - 1)[: len(y)]:
        rows = _some_of_each_sequence(sequence, weight[target] > 0)
        numbers = sequence[rows].unique(return_inverse=True)[1]
        if numbers.max() < FOLDS:
            return
        errors = _errors_on_other_sequences(X[rows], y[target, rows], numbers % FOLDS)
        if (correlation := _clear_correlation(errors, numbers)) is not None:
            notify(
                f"the errors within a sequence go together (correlation {correlation:.2f}), so its positions "
                "have validated each other, and the band may be far too narrow for new sequences: give "
                "groups=torch.arange(len(features)), which keeps each sequence in one fold"
            )
            return


def _some_of_each_sequence(sequence: Tensor, has_weight: Tensor) -> Tensor:
    """The first rows with weight of each of the first sequences."""
    rows = has_weight.nonzero()[:, 0]
    own = sequence[rows]
    position = torch.arange(len(own)) - torch.searchsorted(own, own)
    return rows[position < max(CHECKED_ROWS // len(own.unique()), 8)][:CHECKED_ROWS]


def _errors_on_other_sequences(X: Tensor, y: Tensor, fold: Tensor) -> Tensor:
    """Of a ridge fit of the targets' ranks. The head's own errors would hide what it has looked up."""
    X = X[:, :: -(-X.shape[1] // CHECKED_FEATURES)].double()
    X = X / X.abs().amax(0).clamp(min=1e-300)
    X = (X - X.mean(0)) / X.std(0).clamp(min=1e-9)
    ranks = torch.searchsorted(y.sort().values, y).double() / len(y)
    one_group = torch.zeros(X.shape[1], dtype=torch.int64)
    errors = ranks.clone()
    for tested in range(FOLDS):
        train = (fold != tested).nonzero()[:, 0]
        moments = Moments.of(X.__getitem__, train, ranks[train], torch.ones_like(ranks[train]))
        variance = moments.tuned(X.new_full(one_group.shape, 1 / X.shape[1]), one_group, steps=2)
        errors[fold == tested] -= linear(X[fold == tested], moments.coef(variance))
    return errors


def _clear_correlation(errors: Tensor, sequence: Tensor) -> float | None:
    """The correlation of two errors of one sequence, if it is clearly positive."""
    errors = errors - errors.mean()
    lengths = sequence.bincount()
    pairs = float((lengths * (lengths - 1)).sum()) / 2
    if not pairs or not errors.square().mean() > 0:
        return None
    sums = errors.new_zeros(len(lengths)).index_add_(0, sequence, errors)
    covariance = (sums.square().sum() - errors.square().sum()) / (2 * pairs)
    correlation = float(covariance / errors.square().mean())
    return min(correlation, 1) if correlation > max(LEAST_CORRELATION, LEAST_Z_SCORE / pairs**0.5) else None
