"""The rows and columns of a file that `jcvma fit` learns from."""

import argparse
from dataclasses import replace

import pandas as pd

from .._core.errors import notify
from .._core.names import find_all, fold, quote
from .._encoding.design import Selection, select
from .._estimators.dated.calendar import local_dates
from .._estimators.dated.order import date_columns
from .._io import read_table
from .._io.clocks import local_moments
from .._io.date_parts import with_whole_dates
from .._io.series_names import series_names
from .._io.values import Table
from .._io.wide import long_rows, wide_layout
from . import options


def select_rows(args: argparse.Namespace) -> tuple[Selection, pd.DataFrame]:
    """The chosen rows and columns, and those rows' cells in all the file's columns of dates."""
    table = _read(args)
    dates = date_columns(table.cells)
    if args.time is not None:
        chosen = _dated(args, table)
    elif args.ensemble:
        chosen = _with_local_dates(args, table, dates)
    else:
        chosen = _select(args, table)
    return chosen, table.cells[dates] if args.wide else table.cells.loc[chosen.values.index, dates]


def _read(args: argparse.Namespace) -> Table:
    """The file as a long table. The flags that name its columns are brought up to date."""
    table = read_table(args.file, options.read_options(args))
    if args.wide:
        given = {name: getattr(args, name) for name in ("time", "series", "target", "drop")}
        (table, args.time, args.series, args.target), args.drop = long_rows(table, **given), []
    elif fold(args.target) not in map(fold, table.names) and (layout := wide_layout(table)):
        notify(f"if the file has a column for each {layout}, forecast it with --wide")
    if args.time is not None:
        args.series = find_all(args.series, table.names)
        args.past_only = find_all(args.past_only, table.names)
        table, args.time = with_whole_dates(table, args.time, args.series)
    return table


def _select(args: argparse.Namespace, table: Table, **changes: list[str]) -> Selection:
    """By the flags, with these `changes` to their choice of columns."""
    choices = options.column_choices(args) | changes
    return select(table, args.target, weight=args.weight, group=args.group, **choices)


def _dated(args: argparse.Namespace, table: Table) -> Selection:
    taken = find_all([args.target, *args.drop, *filter(None, [args.weight])], table.names)
    for name in {args.time, *args.series} & set(taken):
        raise ValueError(
            f"{quote(name)} cannot be the time or a series, and also the target, the weight or dropped"
        )
    categorical = args.categorical + [name for name in args.series if name != args.time]
    chosen = _select(args, table, trend=[args.time], categorical=categorical)
    if len(chosen.values) < len(table.cells):
        table = replace(table, cells=table.cells.loc[chosen.values.index])
    own = {args.time: local_dates(table, args.time), **series_names(table, args.series)}
    return replace(chosen, values=chosen.values.assign(**own))


def _with_local_dates(args: argparse.Namespace, table: Table, dates: list[str]) -> Selection:
    """The ensemble uses every column of dates, by its own clock."""
    used = set(find_all(args.columns, table.names) or dates) - set(find_all(args.categorical, table.names))
    chosen = _select(args, table, trend=args.trend + [name for name in dates if name in used])
    names = [name for name, kind in chosen.kinds.items() if kind == "date"]
    own = {name: local_moments(table, name)[chosen.values.index] for name in names}
    return replace(chosen, values=chosen.values.assign(**own))
