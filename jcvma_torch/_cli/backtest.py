"""`jcvma backtest`: forecast each row of a table from the rows above it."""

import argparse
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from . import options, protocol

if TYPE_CHECKING:
    import pandas as pd

    from .._io.values import Table
    from ..studies import Comparison

_METHODS = ["JCVMA5", "SAIC", "SBIC", "EWA", "sample"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("windows")
    group.add_argument(
        "--window",
        type=protocol.size,
        nargs="+",
        required=True,
        metavar="N",
        help="numbers of training rows, or shares below 1",
    )
    group.add_argument("--expanding", action="store_true", help="train on all earlier rows, from --window on")
    group.add_argument(
        "--time", metavar="COLUMN", help="sort by these dates or numbers (default: file order)"
    )
    group.add_argument(
        "--series", **options.NAMES, help="columns that tell series apart; each is tested alone"
    )
    group.add_argument("--gap", type=int, default=0, metavar="N", help="rows left out before each forecast")
    group.add_argument(
        "--blocked",
        action="store_true",
        help="inside a window, take folds of neighbouring rows, with that gap",
    )
    group.add_argument("--refit-every", type=int, default=1, metavar="N", help="rows forecast from each fit")
    parser.add_argument("--forecasts", metavar="ROWS.csv", help="save every method's forecast of every row")
    protocol.add_arguments(parser, methods=_METHODS, order=["correlation"])
    parser.epilog = "If the rows have regular dates, the methods also include naive: the last season again."


def run(args: argparse.Namespace) -> None:
    options.check_outputs([args.out, args.forecasts], [args.file])
    import pandas as pd

    from .._core.names import find_all, listing
    from .._io import read_table, write_table
    from .._io.series_names import series_names
    from ..studies import Comparison

    table = read_table(args.file, options.read_options(args))
    if not (by := find_all(args.series, table.names)):
        result = _backtest(args, table)
    else:
        results = {}
        for key, rows in series_names(table, by).groupby(by, dropna=False):
            try:
                results[key] = _backtest(
                    args, replace(table, cells=table.cells.loc[rows.index].drop(columns=by))
                )
            except ValueError as error:
                raise ValueError(f"in the series {listing(key)}: {error}") from None
        joined = {
            field: pd.concat({key: getattr(each, field) for key, each in results.items()}, names=by)
            for field in ("table", "forecasts")
        }
        result = Comparison(
            **{field: each.reset_index(by, allow_duplicates=True) for field, each in joined.items()}
        )
    if args.forecasts:
        write_table(args.forecasts, result.forecasts)
    protocol.report(args, result)


def _backtest(args: argparse.Namespace, table: "Table") -> "Comparison":
    from .._core.blocked import BlockedFolds
    from .._core.errors import notify
    from .._estimators.dated.order import date_columns, notify_of_disorder
    from ..studies import backtest

    windows = {name: getattr(args, name) for name in ("window", "expanding", "gap", "refit_every")}
    design = options.load_design(args, table)
    given = protocol.arguments(args, design)
    if args.time:
        lines = _in_time_order(table, args.time, design.values.index)
        given |= {name: given[name].loc[lines] for name in ("X", "y")}
    else:
        notify_of_disorder(design.values[date_columns(design.values)], "--time sorts them")
    time = _regular_dates(table, [args.time] if args.time else date_columns(design.values), given["y"].index)
    if time is not None and args.methods is _METHODS:
        given["methods"].append("naive")
    elif time is None and "naive" in given["methods"]:
        notify("the rows have no regular dates, one for each, so the method naive repeats the last known row")
    return backtest(**given, **windows, time=time, folds=BlockedFolds(gap=args.gap) if args.blocked else None)


def _in_time_order(table: "Table", time: str, lines: "pd.Index") -> "pd.Index":
    from .._core.names import find, quote
    from .._io.dates import holds_dates

    name = find(time, table.names)
    times = table.values({name: "date" if holds_dates(table.cells[name]) else "number"})[name].loc[lines]
    if times.isna().any():
        raise ValueError(f"column {quote(name)}, {lines.name} {times.isna().idxmax()}: --time has a gap")
    return times.sort_values(kind="stable").index


def _regular_dates(table: "Table", names: list[str], lines: "pd.Index") -> "pd.Index | None":
    """The first of these columns that has one date for each row, in order and on a regular step."""
    import numpy as np
    import pandas as pd

    from .._estimators.dated.calendar import Calendar, clock_times

    for name in names:
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            times = clock_times(replace(table, cells=table.cells.loc[lines]), name)
            if len(times) > 1 and (times[1:] > times[:-1]).all():
                Calendar.learn(times, np.zeros(len(times)), name)
                return pd.Index(times, name=name)
    return None
