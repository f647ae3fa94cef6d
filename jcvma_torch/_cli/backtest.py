"""`jcvma backtest`: forecast each row of a table from the rows above it."""

import argparse
from typing import TYPE_CHECKING

from . import options, protocol

if TYPE_CHECKING:
    import pandas as pd

    from .._io.values import Table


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
    group.add_argument("--gap", type=int, default=0, metavar="N", help="rows left out before each forecast")
    group.add_argument("--refit-every", type=int, default=1, metavar="N", help="rows forecast from each fit")
    parser.add_argument("--forecasts", metavar="ROWS.csv", help="save every method's forecast of every row")
    protocol.add_arguments(parser, methods=["JCVMA5", "SAIC", "SBIC", "EWA", "sample"], order=["correlation"])


def run(args: argparse.Namespace) -> None:
    options.check_outputs([args.out, args.forecasts], [args.file])
    from .._io import read_table, write_table
    from ..studies import backtest

    windows = {name: getattr(args, name) for name in ("window", "expanding", "gap", "refit_every")}
    table = read_table(args.file, options.read_options(args))
    design = options.load_design(args, table)
    given = protocol.arguments(args, design)
    if args.time:
        lines = _in_time_order(table, args.time, design.values.index)
        given |= {name: given[name].loc[lines] for name in ("X", "y")}
    else:
        _notify_of_disorder(design.values)
    result = backtest(**given, **windows)
    if args.forecasts:
        write_table(args.forecasts, result.forecasts)
    protocol.report(args, result)


def _in_time_order(table: "Table", time: str, lines: "pd.Index") -> "pd.Index":
    from .._core.names import find, quote
    from .._io.dates import holds_dates

    name = find(time, table.names)
    times = table.values({name: "date" if holds_dates(table.cells[name]) else "number"})[name].loc[lines]
    if times.isna().any():
        raise ValueError(f"column {quote(name)}, {lines.name} {times.isna().idxmax()}: --time has a gap")
    return times.sort_values(kind="stable").index


def _notify_of_disorder(values: "pd.DataFrame") -> None:
    """A file with its newest row first would be forecast backwards."""
    from .._core.errors import notify
    from .._core.names import quote
    from .._io.cells import label
    from .._io.dates import holds_dates, read_dates

    dated = [name for name, column in values.items() if holds_dates(column)]
    readings = (
        read_dates(values[name].dropna().map(label), order) for name in dated for order in ("dmy", "mdy")
    )
    if dated and not any(dates.is_monotonic_increasing for dates in readings):
        notify(
            f"rows are taken as oldest first, but {quote(dated[0])} is not in that order; --time sorts them"
        )
