"""A study's results as the paper's figures, and as TensorBoard curves."""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from .._core.files import atomic_path
from ._measures import TITLES, Row, headline_measures

# Marker and dashes tell the methods apart; the colours (Okabe and Ito's) only repeat them.
_COLOURS = ["#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7"]
_DASHES = ["-", "--", "-.", ":"]
_MARKERS = "xo^sD*vP<>hX+"


def save_figures(table: pd.DataFrame, folder: Path) -> None:
    """Against R-squared with a panel for each n if the study varies it; else against n, by loss."""
    folder.mkdir(exist_ok=True)
    by_r2 = table["r2"].nunique() > 1
    x, panels, files = ("r2", ["n"], ["p", "tau"]) if by_r2 else ("n", ["p", "tau"], [])
    if (table["smoothing"] != "0").any():
        table = table.assign(method=table["method"] + ", smoothing = " + table["smoothing"])
    for (dgp, *loss), rows in table.groupby(["dgp", *files], sort=False):
        settings = dict(zip(files, loss, strict=True))
        for measure in headline_measures(rows):
            figure = _figure(rows[rows["measure"] == measure], x, panels)
            figure.suptitle(", ".join(filter(None, [dgp, _caption(settings)])), parse_math=False)
            name = "_".join([dgp, *(f"{key}{value}" for key, value in settings.items()), measure])
            with atomic_path(folder / f"{_file_name(name)}.png") as scratch:
                figure.savefig(scratch, dpi=130)


def draw_methods(axes: Axes, rows: pd.DataFrame, x: str, measure: str) -> None:
    """One line for each method, with bars of one standard error where `rows` has them."""
    styles = zip(cycle(_COLOURS), cycle(_DASHES), cycle(_MARKERS))
    for (method, line), (colour, dashes, marker) in zip(
        rows.groupby("method", sort=False), styles, strict=False
    ):
        line = line.sort_values(x)
        axes.plot(
            line[x], line["value"], color=colour, ls=dashes, marker=marker, mfc="none", ms=5, label=method
        )
        if "se" in line:
            axes.errorbar(line[x], line["value"], line["se"], fmt="none", ecolor=colour, lw=0.7, alpha=0.6)
    if x == "n":
        axes.set_xscale("log")
        axes.set_xticks(rows["n"].unique(), rows["n"].unique())
        axes.set_xticks([], minor=True)
    if measure == "mse" and (rows["value"] > 0).all():
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_yticks([], minor=True)
    axes.set(xlabel="Population R²" if x == "r2" else "Sample size n", ylabel=TITLES[measure])
    axes.grid(color="0.9")


def add_legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    across = 5 if max(map(len, labels)) < 12 else 2
    figure.legend(handles, labels, loc="outside lower center", ncols=across, handlelength=3.5)


def _figure(rows: pd.DataFrame, x: str, panels: list[str]) -> Figure:
    groups = rows.groupby(panels, sort=False)
    across = min(len(groups), 2)
    down = math.ceil(len(groups) / across)
    figure = Figure(figsize=(9, 1 + 3 * down), layout="constrained")
    for place, (values, panel) in enumerate(groups, 1):
        axes = figure.add_subplot(down, across, place, title=_caption(dict(zip(panels, values, strict=True))))
        draw_methods(axes, panel, x, panel["measure"].iloc[0])
    add_legend(figure)
    figure.legends[0].set_title("Bars: ± 1 Monte Carlo standard error")
    return figure


def _caption(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in settings.items())


def _file_name(text: str) -> str:
    return re.sub(r"[^\w.-]", "-", text)


@contextmanager
def tensorboard_log(logdir: str | os.PathLike[str]) -> Iterator[Callable[[list[Row]], None]]:
    """Yield a function that logs one cell's rows. The step is R-squared in percent, or else n."""
    from .._report.tensorboard import live_logger

    logger = live_logger(logdir, "simulate")

    def log(rows: list[Row]) -> None:
        cell = rows[0]
        step, panel = (cell.n, "") if cell.r2 is None else (round(100 * cell.r2), f" n={cell.n}")
        group = f"{cell.dgp} p={cell.p} tau={cell.tau} smoothing={cell.smoothing}{panel}"
        logger.log_metrics({f"{group}/{row.measure}/{row.method}": row.value for row in rows}, step)

    try:
        yield log
    finally:
        logger.finalize("success")
