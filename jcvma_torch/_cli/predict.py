"""`jcvma predict`: a table's rows again, each with its prediction."""

import argparse

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL.json FILE [options]"
    parser.add_argument("model", metavar="MODEL.json", help="a model saved by `jcvma fit --out`")
    parser.add_argument("file", metavar="FILE", help="a table with the columns that the model uses")
    parser.add_argument("--out", metavar="FILE", help="a .csv, .xlsx or .parquet file (default: print CSV)")
    parser.add_argument("--only-predictions", action="store_true", help="leave out the table's own columns")
    options.add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    options.check_outputs([args.out], [args.model, args.file])
    from .._core.names import distinct
    from .._estimators.model_file import load_model
    from .._io import read_table, write_table

    model = load_model(args.model)
    table = read_table(args.file, options.read_options(args))
    predictions = model.predict(table.remembering(model.written))
    names = distinct(
        [f"prediction_{level}" for level in model.levels] if model.levels[1:] else ["prediction"]
    )
    # A column of the table that is itself called "prediction" gives way.
    result = table.cells.set_axis(distinct(names + table.names)[len(names) :], axis="columns")
    result = result.assign(**dict(zip(names, predictions, strict=True)))
    write_table(args.out, result[names] if args.only_predictions else result)
    if args.out:
        print(f"Wrote {len(result):,} rows to {args.out}")
