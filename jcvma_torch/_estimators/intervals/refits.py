"""The whole fit again on each draw: the order of the columns, the folds, the candidates and the weights."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm.auto import tqdm

from ..._averaging.choice import fit_chosen
from ..._core.batching import chunk_size
from ..._core.errors import ConvergenceWarning, RankWarning, silenced
from ..._core.folds import Folds, make_folds
from ..._core.inputs import Data
from ..._core.options import Options
from ..._core.progress import DELAY
from ..._encoding.encoding import Encoding
from .resampling import Resampling, random_folds


class Refits(NamedTuple):
    coef: np.ndarray  # (draws, T, 1 + K), the intercept first; NaN where a draw says nothing of a term
    failed: int  # draws that did not converge, or that left a fold no rows
    lacking: Counter[str]  # for each column, the draws that lack one of its categories or all its variation


class _Evidence(NamedTuple):
    """Sets of rows, each of which a draw must touch if it is to estimate some terms."""

    rows: np.ndarray  # (n, S): 1 for the set's rows
    terms: np.ndarray  # (S, 1 + K)
    column: np.ndarray  # (S,): the table's column that the set belongs to

    @classmethod
    def of(cls, X: np.ndarray, encoding: Encoding, present: np.ndarray) -> "_Evidence":
        """A term needs a row that is not at its usual value, and a category's terms need its baseline."""
        usual = np.where(encoding.numeric, np.median(X[present], axis=0), 0)
        is_unusual = (usual != X) & present[:, None]
        rare = np.flatnonzero(is_unusual.any(0) & (2 * is_unusual.sum(0) <= present.sum()))
        rows = [is_unusual[:, term] for term in rare]
        terms = [np.arange(1 + X.shape[1]) == 1 + term for term in rare]
        column = encoding.groups[rare].tolist()
        for place in np.unique(encoding.groups[~encoding.numeric]):
            is_own = encoding.groups == place
            rows.append(~X[:, is_own].any(1) & present)
            terms.append(np.append(True, is_own))
            column.append(place)
        by_row = np.array(rows, dtype=float).reshape(len(rows), len(X)).T
        return cls(
            by_row,
            np.array(terms, dtype=float).reshape(len(rows), 1 + X.shape[1]),
            np.array(column, int),
        )


def _can_be_validated(folds: Folds, weight: torch.Tensor) -> torch.Tensor:
    """`(draws,)`: whether every fold has rows to train on, and some fold has rows to test."""
    present = weight > 0
    if folds.train is None:
        return folds.label.where(present, folds.count).amin(1) < folds.label.where(present, -1).amax(1)
    return (present.double() @ folds.train.T > 0).all(1) & present[:, folds.rows].any(1)


def _fit_draws(data: Data, options: Options, folds: Any) -> np.ndarray:
    """`(draws, T, 1 + K)`, with NaN for a fit that failed. `data` has the draws' row weights."""
    candidates = options.candidates
    if isinstance(candidates, torch.Tensor) and len(candidates) == 1:  # one candidate needs no weights
        fit = fit_chosen(data, options, None, averaged=False)
        found = torch.cat([fit["candidate_intercept"], fit["candidate_coef"][..., 0, :]], -1)
        return found.where(fit["converged"][..., None], torch.nan).numpy()

    made = make_folds(folds, None, data)
    is_sound = _can_be_validated(made, data.weight)
    coef = np.full((len(is_sound), np.size(options.tau), 1 + data.X.shape[1]), np.nan)
    if is_sound.any():
        made = replace(made, label=made.label[is_sound]) if made.label.ndim > 1 else made
        fit = fit_chosen(replace(data, weight=data.weight[is_sound]), options, made, averaged=True)
        found = torch.cat([fit["intercept"][..., None], fit["coef"]], -1)
        coef[is_sound.numpy()] = found.where(fit["converged"][..., None], torch.nan).numpy()
    return coef


def refit(
    data: Data, encoding: Encoding, options: Options, resampling: Resampling, draws: int, candidates: int
) -> Refits:
    """A number of folds in `options` is drawn anew each time, and other folds keep their rows."""
    n, K = data.X.shape
    weight = data.observations.numpy()
    evidence = _Evidence.of(data.X.numpy(), encoding, weight > 0)
    levels = np.size(options.tau)
    for_rows, for_folds = np.random.default_rng(options.seed).spawn(2)
    at_once = chunk_size(n * (4 + K) + levels * candidates * (4 * n + 8 * K), data.X.device, cpu_share=2)
    coef = np.empty((draws, levels, 1 + K))
    failed = 0
    lacking: Counter[str] = Counter()

    bar = tqdm(desc="Intervals", total=draws, disable=None, delay=DELAY, leave=False, unit="draw")
    with bar, silenced(RankWarning, ConvergenceWarning):  # they are counted here
        for start in range(0, draws, at_once):
            own = coef[start : start + at_once]
            by_unit = resampling.draw(for_rows, len(own))
            counts = by_unit.astype(float).take(resampling.unit, 1)
            folds = options.folds
            if isinstance(folds, int) and candidates > 1:
                folds = random_folds(by_unit, folds, for_folds)[:, resampling.unit]
            drawn = replace(data, weight=torch.from_numpy(counts * weight), weighted=False)
            own[:] = _fit_draws(drawn, options, folds)
            failed += int(np.isnan(own).any((1, 2)).sum())

            is_missed = counts @ evidence.rows == 0
            np.copyto(own, np.nan, where=(is_missed @ evidence.terms > 0)[:, None])
            for place in np.unique(evidence.column[is_missed.any(0)]):
                lacking[encoding.names[place]] += int(is_missed[:, evidence.column == place].any(1).sum())
            bar.update(len(own))
    return Refits(coef, failed, lacking)
