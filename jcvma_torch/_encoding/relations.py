"""Near-exact linear relations among a table's terms, such as gross = 1.19 net.

A fit may give related columns huge coefficients that cancel. It then predicts well only for rows that
keep the relation, so a gap is filled to keep it, and a new row that breaks it is pointed out.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

_SAMPLE_ROWS = 20_000
# A relation is a direction with under this share of the variance that chance leaves to unrelated columns
# (the Marchenko-Pastur edge). For two columns and many rows that is a correlation above 0.9.
_NARROW = 0.1
_LEAST_VARIANCE = 1e-10  # stands for that of an exact relation, and is well above rounding
_LEAST_SHARE = 0.75  # of the rows, in which a relation must be seen: the others may be of another kind
_FAR = 3  # times the training rows' worst departure from a relation
_LEAST_DEPARTURE = 0.01  # in standard deviations of the columns: less may be a copy with fewer digits


def sample_rows(rows: int, most: int = _SAMPLE_ROWS) -> np.ndarray:
    """The places of at most so many rows. They are drawn by lot, since rows often come in cycles."""
    return (
        np.arange(rows)
        if rows <= most
        else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    )


@dataclass(frozen=True, eq=False)
class Relations:
    """R relations among K terms, each a combination of standardised terms that stays near zero."""

    centre: np.ndarray  # (K,)
    spread: np.ndarray  # (K,)
    loadings: np.ndarray  # (R, K), scaled so that a combination has at most unit variance
    slack: np.ndarray  # (R,) beyond which a row breaks a relation

    @classmethod
    def learn(cls, X: np.ndarray, numeric: np.ndarray) -> Self | None:
        """The relations in `X` (n, K), whose gaps are NaN, that involve a `numeric` (K,) term."""
        rows, terms = _complete_part(X, numeric)
        if len(terms) < 2:
            return None
        part = X[rows][:, terms]
        peak = np.abs(part).max(axis=0)  # so that no square overflows
        centre, spread = np.zeros(X.shape[1]), np.ones(X.shape[1])
        centre[terms], spread[terms] = peak * (part / peak).mean(axis=0), peak * (part / peak).std(axis=0)
        standard = (part - centre[terms]) / spread[terms]
        variances, directions = np.linalg.eigh(standard.T @ standard / len(part))
        narrow = variances < _NARROW * (1 - np.sqrt(len(terms) / len(part))) ** 2
        scaled = (directions[:, narrow] / np.sqrt(np.maximum(variances[narrow], _LEAST_VARIANCE))).T
        # Rotating sets apart the relations among categories alone, which never have a gap to fill.
        rotation, strength, _ = np.linalg.svd(scaled[:, numeric[terms]], full_matrices=False)
        scaled = rotation[:, strength > 1].T @ scaled
        if not len(scaled):
            return None
        loadings = np.zeros((len(scaled), X.shape[1]))
        loadings[:, terms] = scaled
        worst = np.abs(standard @ scaled.T).max(axis=0)
        least = _LEAST_DEPARTURE * np.linalg.norm(scaled, axis=1)
        return cls(centre, spread, loadings, np.maximum(_FAR * worst, least))

    @property
    def linked(self) -> np.ndarray:
        """(K,) bool: the terms about which the relations say more than the term's own spread does."""
        return (self.loadings**2).sum(axis=0) > 1

    def fill(self, X: np.ndarray, gaps: np.ndarray) -> None:
        """Move the entries `gaps` of `X` (n, K), which hold medians, to where the row's others put them.

        This is their conditional mean if the terms are normal, with unit variance outside the relations.
        """
        gaps = gaps & self.linked
        rows = np.flatnonzero(gaps.any(axis=1))
        packed = np.packbits(gaps[rows], axis=1)
        _, pattern = np.unique(packed.view(f"V{packed.shape[1]}"), return_inverse=True)
        order = np.argsort(pattern.ravel(), kind="stable")
        starts = np.flatnonzero(np.diff(pattern.ravel()[order])) + 1
        for alike in np.split(rows[order], starts) if len(rows) else []:
            terms = np.flatnonzero(gaps[alike[0]])
            left, strength, right = np.linalg.svd(self.loadings[:, terms], full_matrices=False)
            step = self._departures(X[alike]) @ (left * (strength / (1 + strength**2))) @ right
            X[np.ix_(alike, terms)] -= step * self.spread[terms]

    def broken(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n,) bool: the rows that break a relation; and the terms that take most part in it."""
        beyond = np.abs(self._departures(X)) > self.slack
        parts = np.abs(self.loadings[beyond.any(axis=0)])
        return beyond.any(axis=1), np.flatnonzero((4 * parts >= parts.max(axis=1, keepdims=True)).any(axis=0))

    def _departures(self, X: np.ndarray) -> np.ndarray:
        return (X - self.centre) / self.spread @ self.loadings.T


def _complete_part(X: np.ndarray, numeric: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Rows without a gap, and as many terms that vary in them as these rows can speak for."""
    known = ~np.isnan(X)
    rows, terms = np.ones(len(X), dtype=bool), list[int]()
    for term in np.lexsort((-known.sum(axis=0), ~numeric)).tolist():
        left = rows & known[:, term]
        if left.sum() >= max(1.5 * len(terms) + 6, _LEAST_SHARE * len(X)):
            rows = left
            terms.append(term)
    return rows, [term for term in sorted(terms) if np.ptp(X[rows, term]) > 0]
