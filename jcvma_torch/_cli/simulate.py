"""`jcvma simulate`: run a Monte Carlo study from a config file."""

import argparse
import dataclasses
import os
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_MOST_CELLS_SHOWN = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG.yaml", help="the study, such as configs/simulate/quick.yaml"
    )
    parser.add_argument(
        "--out", metavar="FOLDER", help="for results and figures; a rerun resumes (default: results/CONFIG)"
    )
    parser.add_argument("--replications", type=int, metavar="R", help="in place of the config's number")
    parser.add_argument("--dgps", metavar="FILE.py", help="run this Python file and use its dictionary DGPS")
    parser.add_argument("--logdir", metavar="FOLDER", help="log each finished cell for TensorBoard")
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda, or another torch device")
    parser.add_argument("--chunk-size", type=int, metavar="R", help="the most replications in one batch")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> None:
    from ..studies import Study, simulate

    study = Study.from_yaml(args.config)
    if args.replications is not None:
        study = dataclasses.replace(study, replications=args.replications)
    out = Path(args.out or Path("results", Path(args.config).stem))
    table = simulate(
        study,
        dgps=_load_dgps(args.dgps) if args.dgps else None,
        out=out,
        logdir=args.logdir,
        device=args.device,
        chunk_size=args.chunk_size,
        progress=not args.quiet,
    )
    if os.environ.get("RANK", "0") == "0":
        _show(table)
        print(f"Table: {out / 'results.csv'}\nFigures: {out / 'figures'}")


def _load_dgps(path: str) -> Mapping[str, Any]:
    dgps = runpy.run_path(path).get("DGPS")
    if not isinstance(dgps, Mapping):
        raise ValueError(f"{path} must define DGPS, a dictionary from names to functions of a cell")
    return dgps


def _show(table: "pd.DataFrame") -> None:
    from ..studies._measures import TITLES, headline_measures

    settings = [name for name in table.loc[:, :"smoothing"] if table[name].notna().any()]
    for measure in headline_measures(table):
        rows = table[table["measure"] == measure]
        wide = rows.pivot_table("value", settings, "method", sort=False).map("{:.3f}".format)
        if 0 < len(wide) <= _MOST_CELLS_SHOWN:
            print(TITLES[measure], wide.reset_index().to_string(index=False), "", sep="\n")
