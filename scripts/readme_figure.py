"""Draw docs/figures/band.png: the 10% to 90% band of the linear average and of the ensemble."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jcvma_torch as jt

LEVELS = [0.1, 0.5, 0.9]


def main() -> None:
    rng = np.random.default_rng(0)
    heat, grid = rng.uniform(5, 35, (500, 1)), np.linspace(5, 35, 200)[:, None]
    sales = rng.gamma(12, (15 + 110 / (1 + np.exp((22 - heat[:, 0]) / 2.5))) / 12)
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    models = {"JCVMARegressor": jt.JCVMARegressor(tau=LEVELS), "JCVMAEnsemble": jt.JCVMAEnsemble(LEVELS)}
    for ax, (name, model) in zip(figure.subplots(1, 2, sharey=True), models.items(), strict=True):
        low, middle, high = model.fit(heat, sales).predict(grid).T
        ax.plot(heat, sales, ".", color="0.55", ms=2.5)
        ax.fill_between(grid[:, 0], low, high, color="#0072B2", alpha=0.2, lw=0, label="10% to 90%")
        ax.plot(grid, middle, color="#0072B2", label="Median")
        ax.set(title=name, xlabel="Temperature")
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("Simulated sales")
    figure.axes[1].legend(frameon=False, loc="upper left")
    figure.savefig(Path(__file__).resolve().parents[1] / "docs" / "figures" / "band.png", dpi=110)


if __name__ == "__main__":
    main()
