"""`jcvma update`: give a saved forecaster later rows, without a new fit."""

import argparse
from dataclasses import replace

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.json", help="a model saved by `jcvma fit --time --out`")
    parser.add_argument(
        "file", metavar="FILE", help="the later rows, with the model's columns and its target"
    )
    parser.add_argument("--out", metavar="MODEL.json", help="where to save it (default: in its place)")
    parser.add_argument("--target", metavar="COLUMN", help="default: the model's own")
    parser.add_argument("--weight", metavar="COLUMN", help="a column of row weights")
    parser.add_argument("--wide", action="store_true", help="the file has a column for each series or date")
    options.add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    out = args.out or args.model
    options.check_outputs([out], [args.file])
    from .._encoding.design import select
    from .._estimators.forecaster import JCVMAForecaster
    from .._io import read_table
    from .._io.wide import long_rows

    forecaster = JCVMAForecaster.load(args.model)
    table = read_table(args.file, options.read_options(args))
    target = args.target or forecaster.target_name_ or "y"
    if args.wide:
        series = [name for name in forecaster.series if name in table.names]
        time = forecaster.time if forecaster.time in table.names or not series else None
        table, time, series, target = long_rows(table, time=time, series=series, target=target)
        table = replace(table, cells=table.cells.rename(columns={time: forecaster.time}))
    table = table.with_gaps(forecaster.missing)
    chosen = select(table, target, columns=[target], weight=args.weight)
    forecaster.update(
        replace(table, cells=table.cells.loc[chosen.target.index]), chosen.target, chosen.weight
    )
    forecaster.save(out)
    print(f"Added {len(chosen.target):,} rows.", *forecaster.summary().since_fit, f"Model: {out}", sep="\n")
