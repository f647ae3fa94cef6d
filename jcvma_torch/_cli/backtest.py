"""`jcvma backtest`: forecast each row of a table from the rows above it."""

import argparse

from . import options, protocol


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("windows (the table's rows must run from oldest to newest)")
    group.add_argument(
        "--window",
        type=protocol.size,
        nargs="+",
        required=True,
        metavar="N",
        help="numbers of training rows, or shares below 1",
    )
    group.add_argument("--expanding", action="store_true", help="train on all earlier rows, from --window on")
    group.add_argument("--gap", type=int, default=0, metavar="N", help="rows left out before each forecast")
    group.add_argument("--refit-every", type=int, default=1, metavar="N", help="rows forecast from each fit")
    parser.add_argument("--forecasts", metavar="ROWS.csv", help="save every method's forecast of every row")
    protocol.add_arguments(parser, methods=["JCVMA5", "SAIC", "SBIC", "EWA", "sample"], order=["correlation"])


def run(args: argparse.Namespace) -> None:
    options.check_outputs([args.out, args.forecasts], [args.file])
    from .._tables import write_table
    from ..studies import backtest

    windows = {name: getattr(args, name) for name in ("window", "expanding", "gap", "refit_every")}
    result = backtest(**protocol.arguments(args), **windows)
    if args.forecasts:
        write_table(args.forecasts, result.forecasts)
    protocol.report(args, result)
