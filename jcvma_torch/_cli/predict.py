"""`jcvma predict`: a table's rows again, each with its prediction."""

import argparse
from collections.abc import Iterator
from typing import TYPE_CHECKING

from . import options

if TYPE_CHECKING:
    import pandas as pd

    from .._estimators.model import TableModel
    from .._io.values import Table


class _InPlaceOfFile(argparse.Action):
    """Lets FILE be left out. As an optional positional, it could no longer follow a flag."""

    def __call__(self, _: object, namespace: argparse.Namespace, value: object, flag: object = None) -> None:
        self.const.required = False
        setattr(namespace, self.dest, value)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL.json (FILE | --ahead H) [options]"
    parser.add_argument("model", metavar="MODEL.json", help="a model saved by `jcvma fit --out`")
    file = parser.add_argument("file", metavar="FILE", help="a table with the model's columns, or -")
    parser.add_argument(
        "--ahead",
        type=int,
        action=_InPlaceOfFile,
        const=file,
        metavar="H",
        help="in place of FILE: the next H dates of each series, for a model fitted with --time",
    )
    parser.add_argument("--out", metavar="FILE", help="a .csv, .xlsx or .parquet file (default: print CSV)")
    parser.add_argument("--only-predictions", action="store_true", help="leave out the table's own columns")
    options.add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if args.file is not None and args.ahead is not None:
        raise ValueError("give FILE or --ahead, not both")
    options.check_outputs([args.out], [args.model] if args.file is None else [args.model, args.file])
    from .._core.errors import summed_tallies
    from .._estimators.model_file import load_model
    from .._io import read_pieces, write_pieces

    model, rows = load_model(args.model), 0

    def results() -> Iterator["pd.DataFrame"]:
        nonlocal rows
        tables = [_ahead(model, args.ahead)] if args.file is None else None
        for table in tables or read_pieces(args.file, options.read_options(args)):
            rows += len(table.cells)
            yield _with_predictions(args, model, table.remembering(model.written))

    with summed_tallies():
        write_pieces(args.out, results())
    if args.out:
        print(f"Wrote {rows:,} rows to {args.out}")


def _ahead(model: "TableModel", steps: int) -> "Table":
    from .._core.errors import notify
    from .._core.names import count, listing
    from .._estimators.dated.calendar import DAY
    from .._estimators.dated.model import DatedModel
    from .._io.values import Table

    if not isinstance(model, DatedModel):
        raise ValueError("--ahead needs a model that was fitted with --time; give this one a FILE of rows")
    time = model.settings["time"]
    if model.encoding.names:
        wanted = listing(model.used_columns, most=50)
        raise ValueError(
            f"the model has predictors, which --ahead cannot know: give a FILE with the columns "
            f"{wanted}, or fit again without the predictors (--drop)"
        )
    rows = model.ahead(steps)
    if steps > model.horizon:
        notify(f"the model was validated only {count(model.horizon, 'step')} ahead (--horizon)")
    is_days = model.calendar.length >= DAY and (rows[time] == rows[time].dt.normalize()).all()
    return Table(rows.assign(**{time: rows[time].dt.date}) if is_days else rows)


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
