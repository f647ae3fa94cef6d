"""`jcvma predict`: a table's rows again, each with its prediction."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from . import options

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from .._estimators.model import TableModel
    from .._io.values import Table


class _InPlaceOfFile(argparse.Action):
    """Lets FILE be left out. As an optional positional, it could no longer follow a flag."""

    def __call__(self, _: object, namespace: argparse.Namespace, value: object, flag: object = None) -> None:
        self.const.required = False
        setattr(namespace, self.dest, value)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL.json (FILE | --ahead H | FILE --ahead H) [options]"
    parser.add_argument("model", metavar="MODEL.json", help="a model saved by `jcvma fit --out`")
    file = parser.add_argument("file", metavar="FILE", help="a table with the model's columns, or -")
    parser.add_argument(
        "--ahead",
        type=int,
        action=_InPlaceOfFile,
        const=file,
        metavar="H",
        help="the next H dates, for a model fitted with --time; a FILE then names the series and their costs",
    )
    parser.add_argument(
        "--total", action="store_true", help="one row a series: the level of its sum over the dates"
    )
    parser.add_argument("--out", metavar="FILE", help="a .csv, .xlsx or .parquet file (default: print CSV)")
    parser.add_argument("--only-predictions", action="store_true", help="leave out the table's own columns")
    options.add_wanted_levels(parser)
    options.add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    is_own = args.tau is None and args.cost_under is None and args.cost_over is None
    wanted = None if is_own else options.levels(args)
    if args.file is not None and args.ahead is not None and not args.total and wanted != []:
        raise ValueError(
            "give FILE or --ahead, not both, unless with --total or with FILE's columns of costs"
        )
    options.check_outputs([args.out], [args.model] if args.file is None else [args.model, args.file])
    from .._core.errors import summed_tallies
    from .._estimators.model_file import load_model
    from .._io import read_pieces, write_pieces

    model, rows = load_model(args.model), 0

    def forecasts() -> Iterator[tuple["Table", "np.ndarray"]]:
        if args.ahead is not None or args.total:
            yield _ahead(args, model)
            return
        # A dated row may need the row before it, or a whole path for a pretrained model.
        read = _read_whole if getattr(model, "reads_rows_together", False) else read_pieces
        for piece in read(args.file, options.read_options(args)):
            yield (table := piece.remembering(model.written)), model.predict(table)

    def results() -> Iterator["pd.DataFrame"]:
        nonlocal rows
        for table, found in forecasts():
            rows += len(table.cells)
            yield _with_predictions(args, model, table, _at_levels(args, model, table, found, wanted))

    with summed_tallies():
        write_pieces(args.out, results())
    if args.out:
        print(f"Wrote {rows:,} rows to {args.out}")


def _read_whole(path: str, read_options: Any) -> list["Table"]:
    from .._io import read_table

    return [read_table(path, read_options)]


def _ahead(args: argparse.Namespace, model: "TableModel") -> tuple["Table", "np.ndarray"]:
    from .._estimators.dated.calendar import DAY
    from .._estimators.dated.forecast import forecast
    from .._estimators.dated.model import DatedModel
    from .._io import read_table

    if not isinstance(model, DatedModel):
        flag = "--total" if args.ahead is None else "--ahead"
        raise ValueError(f"{flag} needs a model that was fitted with --time; give this one a FILE of rows")
    given = args.file and read_table(args.file, options.read_options(args)).remembering(model.written)
    table, found = forecast(model, args.ahead, given, args.total)
    dates = {name: column.dt for name, column in table.cells.items() if column.dtype.kind == "M"}
    days = {name: each.date for name, each in dates.items() if (each.normalize() == table.cells[name]).all()}
    return replace(table, cells=table.cells.assign(**days)) if model.calendar.length >= DAY else table, found


def _at_levels(
    args: argparse.Namespace,
    model: "TableModel",
    table: "Table",
    found: "np.ndarray",
    wanted: list[float] | None,
) -> dict[str, "np.ndarray"]:
    """The columns to add, from forecasts `(T, rows)`. `wanted` is empty if each row's costs set a level."""
    from .._estimators.model import prediction_names

    if wanted is None:
        return dict(zip(prediction_names(model.levels), found, strict=True))
    import torch

    from .._models.averaging import between_levels

    if wanted:
        by_level = between_levels(
            torch.tensor(found.T), model.levels, torch.tensor(wanted, dtype=torch.float64)
        )
        return dict(zip(prediction_names(wanted), by_level.numpy().T, strict=True))
    under, over = (_costs(table, cost) for cost in (args.cost_under, args.cost_over))
    own = under / (under + over)
    by_row = between_levels(torch.tensor(found.T), model.levels, torch.tensor(own)[:, None])[:, 0].numpy()
    return {"prediction": by_row} if args.only_predictions else {"level": own, "prediction": by_row}


def _costs(table: "Table", cost: float | str) -> Any:
    from .._core.names import find, quote

    if not isinstance(cost, str):
        return cost
    name = find(cost, table.names)
    costs = table.values({name: "number"})[name]
    if not (costs > 0).all():
        where = f"{costs.index.name or 'row'} {costs.index[(costs > 0).argmin()]}"
        raise ValueError(f"column {quote(name)}, {where}: a cost is a number above 0")
    return costs.to_numpy()


def _with_predictions(
    args: argparse.Namespace, model: "TableModel", table: "Table", added: dict[str, "np.ndarray"]
) -> "pd.DataFrame":
    from .._core.names import distinct, fold
    from .._io.writing import for_sheet

    if args.only_predictions:
        return table.cells.iloc[:, :0].assign(**added)
    cells = table.cells
    if str(args.out).lower().endswith(".xlsx"):
        texts = [column.name for column in model.encoding.columns if column.kind == "category"]
        texts = list(map(fold, texts + model.settings.get("series", [])))
        cells = for_sheet(table, [name for name in table.names if fold(name) in texts])
    # A column of the table that is itself called "prediction" gives way.
    return cells.set_axis(distinct([*added, *table.names])[len(added) :], axis="columns").assign(**added)
