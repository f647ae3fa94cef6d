"""Draws of the training rows, as how often each is drawn. So a row's copies cannot part, and cost nothing."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Resampling:
    """Units are drawn with replacement. A unit is a row, a row with its copies, or a cluster."""

    unit: np.ndarray  # (n,): each row's unit, numbered from 0
    name: str  # what to call a piece that is drawn
    block: int = 1  # units are drawn in runs of so many, which wrap round the end (Politis and Romano, 1992)

    @property
    def units(self) -> int:
        return int(self.unit.max()) + 1

    @property
    def pieces(self) -> float:
        """How many independent pieces a draw is made of."""
        return self.units / self.block

    def draw(self, random: np.random.Generator, draws: int) -> np.ndarray:
        """`(draws, units)`: how often each unit is drawn."""
        units = self.units
        drawn = random.integers(units, size=(draws, math.ceil(self.pieces)))
        if self.block > 1:
            runs = drawn[..., None] + np.arange(self.block)
            drawn = runs.reshape(draws, -1)[:, :units] % units
        drawn += units * np.arange(draws)[:, None]
        return np.bincount(drawn.ravel(), minlength=draws * units).reshape(draws, units)


def random_folds(counts: np.ndarray, folds: int, random: np.random.Generator) -> np.ndarray:
    """`(draws, units)`: fold labels that share out evenly the units which each draw holds."""
    drawn_first = np.argsort(random.random(counts.shape) + (counts == 0), axis=1)
    labels = np.empty_like(drawn_first)
    np.put_along_axis(labels, drawn_first, np.arange(counts.shape[1]) % folds, axis=1)
    return labels


def default_block(rows: int, gap: int) -> int:
    """For rows in time order: a run that outlasts the targets' overlap, and grows as theory asks.

    The rate is that of Hall, Horowitz and Jing (1995).
    """
    return min(max(2 * gap, round(2 * rows ** (1 / 3))), rows // 2)
