"""Draw the pictures of the README and of the guides into docs/figures.

The guides' pictures come from the guides' own Python blocks, so that they show the example beside them.
"""

import contextlib
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jcvma_torch as jt

DOCS = Path(__file__).resolve().parents[1] / "docs"
LEVELS = [0.1, 0.5, 0.9]
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "0.55"


def run_guide(name: str, blocks: int) -> dict[str, Any]:
    """The variables that a guide's first Python blocks leave."""
    page = (DOCS / "guides" / f"{name}.md").read_text(encoding="utf-8")
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[:blocks]), names)
    return names


def band(figure: Figure) -> None:
    """The 10% to 90% band of the linear average and of the ensemble."""
    rng = np.random.default_rng(0)
    heat, grid = rng.uniform(5, 35, (500, 1)), np.linspace(5, 35, 200)[:, None]
    sales = rng.gamma(12, (15 + 110 / (1 + np.exp((22 - heat[:, 0]) / 2.5))) / 12)
    models = {"JCVMARegressor": jt.JCVMARegressor(tau=LEVELS), "JCVMAEnsemble": jt.JCVMAEnsemble(LEVELS)}
    for ax, (name, model) in zip(figure.subplots(1, 2, sharey=True), models.items(), strict=True):
        low, middle, high = model.fit(heat, sales).predict(grid).T
        ax.plot(heat, sales, ".", color=GREY, ms=2.5)
        ax.fill_between(grid[:, 0], low, high, color=BLUE, alpha=0.2, lw=0, label="10% to 90%")
        ax.plot(grid, middle, color=BLUE, label="Median")
        ax.set(title=name, xlabel="Temperature")
    figure.axes[0].set_ylabel("Simulated sales")
    figure.axes[1].legend(frameon=False, loc="upper left")


def guide_table(figure: Figure) -> None:
    """What the seller pays on the unseen days, for each level that could be stocked."""
    guide = run_guide("table", blocks=1)
    past, later = guide["past"], guide["later"]
    levels = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98]
    model = jt.JCVMAEnsemble(levels).fit(past.drop(columns="demand"), past["demand"])
    short = later[["demand"]].to_numpy() - model.predict(later)
    missed, wasted = 4 * short.clip(min=0).mean(0), (-short).clip(min=0).mean(0)
    ax = figure.subplots()
    ax.plot(levels, missed + wasted, "o-", color=BLUE, ms=4, label="Total")
    ax.plot(levels, missed, "--", color=ORANGE, label="Missed sales, at 4 each")
    ax.plot(levels, wasted, ":", color=GREEN, label="Waste, at 1 each")
    ax.axvline(0.8, color=GREY, lw=0.8)
    ax.set(xlabel="Level that is stocked", ylabel="Mean cost of a day", ylim=0)
    figure.legend(frameon=False, loc="outside right upper")


def guide_series(figure: Figure) -> None:
    """The first shop's history, and its band beside the year that was hidden."""
    guide = run_guide("series", blocks=1)
    past, future = (guide[part].query("shop == 'A'") for part in ("past", "future"))
    low, middle, high = guide["model"].predict(future).T
    ax = figure.subplots()
    ax.plot(past["date"], past["units"], color=GREY, label="Training rows")
    ax.fill_between(future["date"], low, high, color=BLUE, alpha=0.2, lw=0, label="10% to 90%")
    ax.plot(future["date"], middle, color=BLUE, label="Median")
    ax.plot(future["date"], future["units"], ".", color="black", ms=4, label="Hidden year")
    ax.set(ylabel="Units sold by shop A")
    ax.legend(frameon=False, loc="upper left", ncols=2)


def guide_simulation(figure: Figure) -> None:
    """Each method's excess loss against the number of rows."""
    efpe = run_guide("simulation", blocks=2)["efpe"]
    styles = {
        "largest": ("All predictors", GREY, "v-."),
        "CV5": ("Pick one", ORANGE, "s--"),
        "JCVMA5": ("Cross-validated weights", BLUE, "o-"),
        "EWA": ("Equal weights", GREEN, "^:"),
    }
    ax = figure.subplots()
    for method, (words, colour, style) in styles.items():
        rows = efpe[efpe["method"] == method]
        ax.loglog(rows["n"], rows["value"], style, color=colour, ms=4, label=f"{words} ({method})")
    sizes, losses = efpe["n"].unique(), [0.005, 0.01, 0.02, 0.05]
    ax.minorticks_off()
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_yticks(losses, map(str, losses))
    ax.set(xlabel="Training rows", ylabel="Excess loss")
    figure.legend(frameon=False, loc="outside right upper")


def guide_growth(figure: Figure) -> None:
    """The fan of the years after the fit, beside what happened."""
    guide = run_guide("growth", blocks=2)
    X = guide["X"]["2018":]
    lowest, low, middle, high, highest = guide["model"].predict(X).T
    ax = figure.subplots()
    ax.fill_between(X.index, lowest, highest, color=BLUE, alpha=0.2, lw=0, label="5% to 95%")
    ax.fill_between(X.index, low, high, color=BLUE, alpha=0.35, lw=0, label="25% to 75%")
    ax.plot(X.index, middle, color=BLUE, label="Median")
    ax.plot(guide["y"]["2012":], color="black", label="What happened")
    ax.set(ylabel="Growth over the next year, %")
    figure.legend(frameon=False, loc="outside right upper")


def main() -> None:
    for draw in (band, guide_table, guide_series, guide_simulation, guide_growth):
        figure = Figure(figsize=(8, 2.8), layout="constrained")
        draw(figure)
        for ax in figure.axes:
            ax.spines[["top", "right"]].set_visible(False)
        figure.savefig(DOCS / "figures" / f"{draw.__name__}.png", dpi=110)


if __name__ == "__main__":
    main()
