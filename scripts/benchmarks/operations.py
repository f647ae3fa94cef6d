"""Forecasts of day-to-day series and of retail panels, beside Chronos-2 and a global LightGBM.

    python scripts/benchmarks/operations.py FOLDER [operations] [retail] [update] [--pretrained NAME]

FOLDER holds `operations/*.csv.gz`, tables of `series, date, y` and any predictors from `skforecast-datasets`
(Amat Rodrigo and Escobar Ortiz), `orange_juice.csv.gz` (Montgomery, 1997, from Rossi's `bayesm`) and
`stallion.csv.gz` (from `pytorch-forecasting`).

An operations task is forecast from eight origins at the levels 0.1 to 0.9, and its score is the geometric
mean over its series of the mean pinball loss. A retail panel is forecast over its last two horizons, and its
score is the geometric mean of the losses at 0.1, 0.5 and 0.9.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import gmean

import jcvma_torch as jt

NINE_LEVELS = np.arange(1, 10) / 10
THREE_LEVELS = np.array([0.1, 0.5, 0.9])
ORIGINS = 8


class Task(NamedTuple):
    horizon: int
    stride: int  # the steps from one origin to the next
    chronos: float  # the score of Chronos-2, given each series' last 2,048 steps and its predictors


class Panel(NamedTuple):
    target: str
    series: list[str]
    horizon: int
    lightgbm: float  # the score of one untuned quantile model of all series, with lags and the predictors


TASKS = {
    "electricity": Task(24, 505, 62.326),
    "bikes": Task(24, 505, 13.314),
    "air": Task(24, 505, 2.8172),
    "buildings": Task(48, 289, 3.1687),
    "transit": Task(14, 29, 20188),
    "hires": Task(28, 60, 511.07),
    "visits": Task(14, 60, 0.12965),
    "fuel": Task(12, 13, 12627),
    "flights": Task(14, 50, 71.175),
}
PANELS = {
    "orange_juice": Panel("units", ["store", "brand"], 8, 1166.9),
    "stallion": Panel("volume", ["agency", "sku"], 6, 73.878),
}


def splits(table: pd.DataFrame, horizon: int, stride: int, count: int) -> Iterator[list[pd.DataFrame]]:
    """The earlier rows and the next horizon's, at each origin."""
    place, dates = pd.factorize(table["date"], sort=True)
    gaps = np.diff(dates)
    step = np.r_[0, (gaps / np.median(gaps)).round().cumsum()][place]  # a date without a row counts too
    for origin in step.max() + 1 - horizon - stride * np.arange(count)[::-1]:
        yield [table[step < origin], table[(step >= origin) & (step < origin + horizon)]]


def read_task(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / "operations" / f"{name}.csv.gz", parse_dates=["date"]).dropna(subset="y")


def fitted(past: pd.DataFrame, levels: np.ndarray, **options: Any) -> Any:
    return jt.JCVMAForecaster(levels.tolist(), time="date", **options).fit(past.drop(columns="y"), past["y"])


def scored(model: Any, coming: pd.DataFrame, levels: np.ndarray) -> pd.DataFrame:
    """The rows, with their loss at each level, and whether the outer levels held them."""
    residual = coming[["y"]].to_numpy() - model.predict(coming.drop(columns="y"))
    losses = np.maximum(levels * residual, (levels - 1) * residual)
    covered = (residual[:, 0] >= 0) & (residual[:, -1] <= 0)
    return coming.assign(
        covered=covered, loss=losses.mean(1), **dict(zip(map(str, levels), losses.T, strict=True))
    )


def task_score(rows: pd.DataFrame) -> float:
    return gmean(rows.groupby("series")["loss"].mean())


def task_rows(folder: Path, name: str, **options: Any) -> pd.DataFrame:
    task = TASKS[name]
    found = []
    for past, coming in splits(read_task(folder, name), task.horizon, task.stride, ORIGINS):
        model = fitted(past, NINE_LEVELS, series="series", horizon=task.horizon, **options)
        found.append(scored(model, coming, NINE_LEVELS))
    return pd.concat(found)


def panel_rows(folder: Path, name: str, **options: Any) -> pd.DataFrame:
    panel = PANELS[name]
    table = pd.read_csv(folder / f"{name}.csv.gz", parse_dates=["date"]).rename(columns={panel.target: "y"})
    table = table.drop(columns="avg_max_temp", errors="ignore")  # the weather is not known ahead
    found = []
    for past, coming in splits(table, panel.horizon, panel.horizon, 2):
        model = fitted(past, THREE_LEVELS, series=panel.series, horizon=panel.horizon, **options)
        found.append(scored(model, coming, THREE_LEVELS))
    return pd.concat(found)


def panel_score(rows: pd.DataFrame) -> float:
    return gmean(rows[list(map(str, THREE_LEVELS))].mean())


def operations(folder: Path, **options: Any) -> None:
    ratios = []
    covered = []
    for name, task in TASKS.items():
        rows = task_rows(folder, name, **options)
        ratios.append(task_score(rows) / task.chronos)
        covered.append(rows["covered"].mean())
        print(f"{name}: {ratios[-1]:.3f} of Chronos-2; the band covers {covered[-1]:.3f}", flush=True)
    print(f"Overall: {gmean(ratios):.3f} of Chronos-2; the band covers {np.mean(covered):.3f}")


def retail(folder: Path, **options: Any) -> None:
    ratios = []
    for name, panel in PANELS.items():
        rows = panel_rows(folder, name, **options)
        ratios.append(panel_score(rows) / panel.lightgbm)
        print(
            f"{name}: {ratios[-1]:.3f} of LightGBM; the band covers {rows['covered'].mean():.3f}", flush=True
        )
        if "feat" in rows:
            without, featured = rows.groupby(rows["feat"] > 0)["covered"].mean()
            print(f"  {featured:.3f} of the weeks with a feature, and {without:.3f} of the others")
    print(f"Overall: {gmean(ratios):.3f} of LightGBM")


def update(folder: Path, **options: Any) -> None:
    """A fit that is one horizon old and then updated, beside a new fit. Times are CPU seconds."""
    losses = []
    speeds = []
    for name, task in TASKS.items():
        given = {"series": "series", "horizon": task.horizon} | options
        by_update, by_fit = [], []
        updating = fitting = 0.0
        for past, coming in splits(read_task(folder, name), task.horizon, task.stride, ORIGINS):
            earlier, new = next(splits(past, task.horizon, 0, 1))
            model = fitted(earlier, NINE_LEVELS, **given)
            start = time.process_time()
            model.update(new.drop(columns="y"), new["y"])
            middle = time.process_time()
            fresh = fitted(past, NINE_LEVELS, **given)
            updating += middle - start
            fitting += time.process_time() - middle
            by_update.append(scored(model, coming, NINE_LEVELS))
            by_fit.append(scored(fresh, coming, NINE_LEVELS))
        losses.append(task_score(pd.concat(by_update)) / task_score(pd.concat(by_fit)))
        speeds.append(fitting / updating)
        print(f"{name}: {losses[-1]:.3f} of a new fit's loss, {speeds[-1]:.1f} times as fast", flush=True)
    print(f"Overall: {gmean(losses):.3f} of a new fit's loss, {gmean(speeds):.1f} times as fast")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (operations, retail, update)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--pretrained", metavar="NAME")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for chosen in args.parts:
        parts[chosen](args.folder, **({"pretrained": args.pretrained} if args.pretrained else {}))
