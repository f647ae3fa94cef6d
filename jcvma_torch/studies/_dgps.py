"""Data-generating processes: what a simulation needs from one, and the four of the paper's section 3.6."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from .._core.candidates import all_subsets


@dataclass(frozen=True, kw_only=True)
class Cell:
    """One point of a study's grid. `r2` is None in a study that does not set it.

    >>> jt.studies.Study(dgp="design2", n=50).cells()
    [Cell(dgp='design2', n=50, r2=None, p=1, tau=0.5)]
    """

    dgp: str
    n: int
    r2: float | None
    p: int
    tau: float


@dataclass(frozen=True, kw_only=True)
class DGP:
    """The process of one cell. `DGPS` maps the names of the paper's four to functions that make one.

    >>> process = jt.studies.DGPS["design2"](jt.studies.Cell(dgp="design2", n=50, r2=None, p=1, tau=0.5))
    >>> [part.shape for part in process.draw(np.random.default_rng(0), 60)]
    [(60, 4), (60,)]

    Attributes:
        draw: `draw(rng, rows)` gives `X` (rows, K) and `y` (rows,), using no other source of chance.
            The first `n` rows train and the rest test.
        candidates: As in `jcvma`.
        floor: The expected loss of the best possible forecast. It turns FPE into EFPE.
        coefficients: The true intercept and K slopes at the cell's `tau` and `p`, if the truth is linear.
            They give the coefficient MSE and the weight on correct models.
    """

    draw: Callable[[np.random.Generator, int], tuple[ArrayLike, ArrayLike]]
    candidates: Any = "nested"
    floor: float | None = None
    coefficients: ArrayLike | None = None


def normal_optimum(tau: float, p: int) -> tuple[float, float]:
    """The best constant forecast of a standard normal (its quantile or expectile), and its expected loss.

    >>> [round(each, 3) for each in jt.studies.normal_optimum(tau=0.9, p=1)]
    [1.282, 0.175]
    """
    if not 0 < tau < 1 or p not in (1, 2):
        raise ValueError(f"tau must lie between 0 and 1 and p must be 1 or 2, got tau={tau!r} and p={p!r}")

    def density(q: float) -> float:
        return math.exp(-q * q / 2) / math.sqrt(2 * math.pi)

    def first_moment(q: float) -> float:  # E (Z - q)+
        return density(q) - q * ndtr(-q)

    def second_moment(q: float) -> float:  # E (Z - q)+^2
        return ndtr(-q) - q * first_moment(q)

    if p == 1:
        quantile = float(ndtri(tau))
        return quantile, density(quantile)
    expectile = brentq(lambda q: tau * first_moment(q) - (1 - tau) * first_moment(-q), -40, 40, xtol=1e-14)
    return expectile, float(tau * second_moment(expectile) + (1 - tau) * second_moment(-expectile))


def dgp1(cell: Cell) -> DGP:
    """Linear, with 999 slopes that decay as 1/j; nested candidates."""
    seen, noisy = _nested_columns(cell.n), 5
    slopes = _merge_tail(1 / np.arange(2, 1001), max(seen, noisy))
    return _design1(cell, slopes, seen=seen, noisy=noisy)


def dgp2(cell: Cell) -> DGP:
    """Linear, with 29 slopes; 7 columns are seen, 2 in every candidate and all subsets of the other 5."""
    slopes = _merge_tail(np.array([1.0, 1, 0, 0, 1, 2, 3] + [1] * 22), 7)
    return _design1(cell, slopes, seen=7, noisy=7, candidates=all_subsets(7, always=[0, 1]))


def dgp3(cell: Cell) -> DGP:
    """Nonlinear: 24 columns act through the normal distribution function; nested candidates."""
    seen = min(_nested_columns(cell.n), 24)
    return _design1(cell, 1 / np.arange(2, 26), seen=seen, noisy=10, least_scale=0.01, linear=False)


def design2(cell: Cell) -> DGP:
    """Linear and homoskedastic; 2 of the 16 subsets of its 4 columns are correct."""
    if cell.r2 is not None:
        raise ValueError(f"{cell.dgp} has fixed coefficients, so r2 must be left out, got {cell.r2}")
    slopes = np.array([1.0, 1, 1, 0])
    shift, floor = normal_optimum(cell.tau, cell.p)

    def draw(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
        X = rng.standard_normal((rows, len(slopes)))
        return X, 1 + X @ slopes + rng.standard_normal(rows)

    return DGP(draw=draw, candidates="subsets", floor=floor, coefficients=[1 + shift, *slopes])


DGPS: Mapping[str, Callable[[Cell], DGP]] = MappingProxyType(
    {"dgp1": dgp1, "dgp2": dgp2, "dgp3": dgp3, "design2": design2}
)


def _nested_columns(n: int) -> int:
    """The paper's M = floor(5 n^(1/5)) counts the intercept-only model."""
    return math.floor(5 * n**0.2) - 1


def _merge_tail(slopes: np.ndarray, kept: int) -> np.ndarray:
    """The normal columns past `kept` act only through their sum, which is one normal column."""
    return np.append(slopes[:kept], np.linalg.norm(slopes[kept:]))


def _design1(
    cell: Cell,
    slopes: np.ndarray,
    *,
    seen: int,
    noisy: int,
    least_scale: float = 0.0,
    linear: bool = True,
    candidates: Any = "nested",
) -> DGP:
    """y = theta * signal + scale * normal, where scale is `least_scale` plus `noisy` squared columns."""
    if cell.r2 is None:
        raise ValueError(f"{cell.dgp} needs r2, the population R-squared that sets the size of its signal")
    mean_scale = least_scale + noisy
    noise_variance = mean_scale**2 + 2 * noisy
    signal_variance = slopes @ slopes / (1 if linear else 12)  # Phi(x) is uniform, with variance 1/12
    theta = math.sqrt(cell.r2 / (1 - cell.r2) * noise_variance / signal_variance)

    def draw(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
        X = rng.standard_normal((rows, len(slopes)))
        signal = 1 + (X if linear else ndtr(X)) @ slopes
        scale = least_scale + np.square(X[:, :noisy]).sum(1)
        return X[:, :seen], theta * signal + scale * rng.standard_normal(rows)

    floor = normal_optimum(cell.tau, cell.p)[1] * (mean_scale if cell.p == 1 else noise_variance)
    return DGP(draw=draw, candidates=candidates, floor=floor)
