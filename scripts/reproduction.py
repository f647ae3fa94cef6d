"""Set the results of the paper's studies beside the published numbers, as in docs/reproduction.md.

    python scripts/reproduction.py [RESULTS] [--figures FOLDER]

RESULTS holds the folders that `jcvma simulate` wrote: design1 and design2, and any of smoothing, bagging,
rivals and jackknife.
The exit status is 1 if a design is further from its reference than Monte Carlo noise allows.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jcvma_torch._core.files import atomic_path
from jcvma_torch.studies._reporting import add_legend, draw_methods

PUBLISHED = Path(__file__).resolve().parents[1] / "docs" / "published"
CELL = ["dgp", "p", "tau", "n", "r2"]
MEDIAN_LIMITS = pd.Series({"JCVMA5": 0.02, "JCVMA10": 0.02, "SAIC": 0.04, "SBIC": 0.04, "EWA": 0.02})
ERRORS_LIMIT = 4


def show(title: str, table: pd.DataFrame) -> None:
    """Print a Markdown table, with the index as its first columns."""
    rows = table.reset_index().astype(str)
    lines = [list(rows), ["---"] * rows.shape[1], *rows.to_numpy()]
    print(f"\n{title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n")


def design2(results: pd.DataFrame) -> bool:
    reference = pd.read_csv(PUBLISHED / "design2.csv")
    results = results.assign(J=results["method"].str.removeprefix("JCVMA").astype(int))
    worst = 0.0
    for measure, name in [("mse", "mse"), ("correct_weight", "weight")]:
        rows = reference.rename(columns={"folds": "J"}).merge(
            results[results["measure"] == measure], how="left"
        )
        errors = (rows["value"] - rows[f"exact_{name}"]).abs() / np.hypot(
            rows["se"], rows[f"exact_{name}_se"]
        )
        rows["text"] = rows["value"].map("{:.3f}".format) + rows[f"published_{name}"].map(" ({:.3f})".format)
        wide = rows.pivot_table("text", ["p", "tau", "J"], "n", aggfunc="first", sort=False)
        show(
            f"Design II, {measure}: ours (published)",
            wide.sort_index(ascending=[True, False, True]).add_prefix("n = "),
        )
        print(f"\nFrom the independent solution: at most {errors.max():.2f} combined standard errors")
        worst = max(worst, errors.fillna(np.inf).max())
    return worst < ERRORS_LIMIT


def beside_published(results: pd.DataFrame) -> pd.DataFrame:
    published = pd.read_csv(PUBLISHED / "design1.csv").melt(CELL, var_name="method", value_name="published")
    published["dgp"] = "dgp" + published["dgp"].astype(str)
    rows = results[results["measure"] == "normalised_efpe"].merge(published)
    if len(rows) != len(published):
        sys.exit(f"design1 has {len(rows)} of the {len(published)} published values; run the whole config")
    rows["gap"] = rows["value"] - rows["published"]
    rows["errors"] = rows["gap"] / (np.sqrt(2) * rows["se"])  # the published value is as noisy as ours
    return rows


def design1(results: pd.DataFrame, figures: Path | None) -> bool:
    def medians(rows: pd.DataFrame) -> pd.Series:
        gaps = rows["gap"].abs().groupby(rows["method"], sort=False).median().map("{:.3f}".format)
        return pd.Series({**gaps, "In standard errors": f"{rows['errors'].abs().median():.1f}"})

    cells = beside_published(results)
    blocks = cells.groupby(CELL[:3], sort=False)
    table = blocks.apply(medians)
    table.loc[("all", "", ""), :] = medians(cells)
    show("Design I, median absolute difference from the published values", table)

    if figures is not None:
        figures.mkdir(parents=True, exist_ok=True)
        for (dgp, p, tau), rows in blocks:
            with atomic_path(figures / f"{dgp}_p{p}_tau{tau}.png") as scratch:
                paired_figure(rows, f"{dgp}, p = {p}, tau = {tau}").savefig(scratch, dpi=90)
    return bool((cells["gap"].abs().groupby(cells["method"]).median().le(MEDIAN_LIMITS)).all())


def paired_figure(rows: pd.DataFrame, title: str) -> Figure:
    """Ours above the published, with a column for each n."""
    figure = Figure(figsize=(12, 6.2), layout="constrained")
    panels = figure.subplots(2, rows["n"].nunique(), sharex=True, sharey="col")
    for (ours, theirs), (n, cells) in zip(panels.T, rows.groupby("n"), strict=True):
        draw_methods(ours, cells.drop(columns="se"), "r2", "normalised_efpe")
        draw_methods(
            theirs, cells.drop(columns="se").assign(value=cells["published"]), "r2", "normalised_efpe"
        )
        ours.set(title=f"Ours, n = {n}", xlabel="")
        theirs.set(title=f"Published, n = {n}")
    for axes in panels[:, 1:].flat:
        axes.set_ylabel("")
    add_legend(figure)
    figure.suptitle(title)
    return figure


def smoothing(results: pd.DataFrame) -> None:
    efpe = results[results["measure"] == "efpe"].pivot_table("value", CELL, "smoothing", sort=False)
    change = (100 * (efpe["auto"] / efpe["0"] - 1)).groupby(CELL[1:4], sort=False)
    table = change.agg(["mean", "min", "max"]).map("{:+.1f}%".format)
    show("Change in JCVMA5's EFPE from smoothing=0 to 'auto', over DGPs and R-squared", table)


def bagging(results: pd.DataFrame) -> None:
    efpe = results[results["measure"] == "efpe"].pivot_table("value", CELL, "method", sort=False)

    def beside(cells: pd.DataFrame) -> pd.Series:
        figures = {"Cells": str(len(cells))}
        for name, method in [("Bagged", "JCVMA5-bag16"), ("Equal", "EWA")]:
            change = 100 * (cells[method] / cells["JCVMA5"] - 1)
            figures[f"{name}: lower in"] = str((change < 0).sum())
            figures |= {f"{name}: mean": f"{change.mean():+.1f}%", f"{name}: worst": f"{change.max():+.1f}%"}
        return pd.Series(figures)

    table = efpe.groupby(["p", "tau"], sort=False).apply(beside)
    table.loc[("all", ""), :] = beside(efpe)
    show("Change in EFPE from JCVMA5 to its bagged weights and to equal ones", table)
    print(f"\nEqual weights beat bagged ones in {(efpe['EWA'] < efpe['JCVMA5-bag16']).sum()} cells")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("results", nargs="?", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="draw Design I beside the published")
    args = parser.parse_args()

    tables = {}
    for name in ("design1", "design2", "smoothing", "bagging", "rivals", "jackknife"):
        path = args.results / name / "results.csv"
        if path.exists():
            tables[name] = pd.read_csv(path, dtype={"smoothing": str})
        elif name.startswith("design"):
            parser.error(f"{path} is missing; run: jcvma simulate configs/simulate/{name}.yaml")
    agree = [design1(tables["design1"], args.figures), design2(tables["design2"])]
    if "smoothing" in tables:
        smoothing(tables["smoothing"])
    if "bagging" in tables:
        bagging(tables["bagging"])
    for name in sorted(tables.keys() & {"rivals", "jackknife"}):
        rows = tables[name].query("measure == 'normalised_efpe'")
        means = rows.pivot_table("value", ["p", "tau"], "method", sort=False)
        show(f"{name}: mean normalised EFPE", means.map("{:.3f}".format))
    print("\nBoth designs agree with their references." if all(agree) else "\nA design is outside its limit.")
    return int(not all(agree))


if __name__ == "__main__":
    sys.exit(main())
