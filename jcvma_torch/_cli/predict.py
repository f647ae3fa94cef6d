"""`jcvma predict`: a table's rows again, each with its prediction."""

import argparse
from collections.abc import Iterator
from typing import TYPE_CHECKING

from . import options

if TYPE_CHECKING:
    import pandas as pd

    from .._estimators.model import TableModel
    from .._io.values import Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL.json FILE [options]"
    parser.add_argument("model", metavar="MODEL.json", help="a model saved by `jcvma fit --out`")
    parser.add_argument("file", metavar="FILE", help="a table with the columns that the model uses, or -")
    parser.add_argument("--out", metavar="FILE", help="a .csv, .xlsx or .parquet file (default: print CSV)")
    parser.add_argument("--only-predictions", action="store_true", help="leave out the table's own columns")
    options.add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    options.check_outputs([args.out], [args.model, args.file])
    from .._core.errors import summed_tallies
    from .._estimators.model_file import load_model
    from .._io import read_pieces, write_pieces

    model, rows = load_model(args.model), 0

    def results() -> Iterator["pd.DataFrame"]:
        nonlocal rows
        for table in read_pieces(args.file, options.read_options(args)):
            rows += len(table.cells)
            yield _with_predictions(args, model, table.remembering(model.written))

    with summed_tallies():
        write_pieces(args.out, results())
    if args.out:
        print(f"Wrote {rows:,} rows to {args.out}")


def _with_predictions(args: argparse.Namespace, model: "TableModel", table: "Table") -> "pd.DataFrame":
    from .._core.names import distinct, find
    from .._io.writing import for_sheet

    names = distinct(
        [f"prediction_{level}" for level in model.levels] if model.levels[1:] else ["prediction"]
    )
    predictions = dict(zip(names, model.predict(table), strict=True))
    if args.only_predictions:
        return table.cells.iloc[:, :0].assign(**predictions)
    cells = table.cells
    if str(args.out).lower().endswith(".xlsx"):
        categories = (column.name for column in model.encoding.columns if column.kind == "category")
        cells = for_sheet(table, [find(name, table.names) for name in categories])
    # A column of the table that is itself called "prediction" gives way.
    return cells.set_axis(distinct(names + table.names)[len(names) :], axis="columns").assign(**predictions)
