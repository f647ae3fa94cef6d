"""Flags that several subcommands share. Nothing heavy is imported until a file is read."""

import argparse
import dataclasses
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._core.levels import ALL_LEVELS

if TYPE_CHECKING:
    from .._encoding.design import Design
    from .._io import ReadOptions
    from .._io.values import Table

SETS = ("auto", "components", "ridge", "lasso")  # as in `_core.candidates`, which would import torch
_LIST: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
NAMES: dict[str, Any] = {**_LIST, "metavar": "NAME"}


def add_table_arguments(parser: argparse.ArgumentParser, needs_target: bool = True) -> None:
    """FILE, --target, the choice of columns, and the reading flags."""
    parser.usage = "%(prog)s FILE --target COLUMN [options]"  # FILE after a list of names would join it
    parser.add_argument(
        "file", metavar="FILE", help="a table as text, a workbook, Parquet and so on; - is standard input"
    )
    parser.add_argument("--target", required=needs_target, metavar="COLUMN", help="the column to predict")
    group = parser.add_argument_group("columns (separate names with spaces or commas)")
    group.add_argument("--columns", **NAMES, help="use only these predictors (default: all)")
    group.add_argument("--drop", **NAMES, help="leave these out")
    group.add_argument("--categorical", **NAMES, help="take these as categories, even if they are numbers")
    group.add_argument("--trend", **NAMES, help="use these date columns, as a count of days")
    add_reading_arguments(parser)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """One flag for each field of `ReadOptions`."""
    group = parser.add_argument_group("reading the file (worked out from the file unless given)")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--encoding", metavar="NAME", help="the text encoding, such as cp1250")
    group.add_argument("--delimiter", metavar="CHAR", help="a character, 'tab', or 'space' for white space")
    group.add_argument("--decimal", type=_decimal_mark, metavar="{point,comma}", help="the decimal mark")
    group.add_argument("--date-order", choices=["dmy", "mdy"], help="how to read 01/02/2024")
    group.add_argument("--header-row", type=int, metavar="N", help="the header's line, from 1; 0 for none")
    group.add_argument("--names", **NAMES, help="names for all the columns, in place of any header")
    group.add_argument("--skip-rows", **_LIST, metavar="N", type=int, help="lines to leave out")
    group.add_argument("--missing", **_LIST, metavar="TEXT", help="further spellings of a gap")
    group.add_argument("--keep-totals", action="store_true", help="keep rows that add up other rows")


def add_loss_arguments(parser: argparse.ArgumentParser) -> None:
    """--tau or the two costs, --p and --smoothing. Read the levels with `levels(args)`."""
    group = parser.add_argument_group("loss")
    group.add_argument(
        "--tau",
        type=_levels,
        nargs="+",
        action="extend",
        metavar="T",
        help="one level or several, between 0 and 1, or 'all' for a grid from 0.01 to 0.99 (default: 0.5)",
    )
    group.add_argument("--cost-under", type=_cost, metavar="C", help="the cost of predicting a unit too few")
    group.add_argument("--cost-over", type=_cost, metavar="C", help="the cost of predicting a unit too many")
    group.add_argument("--p", type=int, choices=[1, 2], default=1, help="1: quantile (default); 2: expectile")
    group.add_argument(
        "--smoothing",
        type=_smoothing,
        default="auto",
        metavar="H",
        help="'auto', a bandwidth in the target's units, or 0 for the exact fit (default: %(default)s)",
    )


def add_candidates(group: Any) -> None:
    group.add_argument(
        "--candidates",
        choices=["nested", "subsets", *SETS],
        default="nested",
        help="default: nested; for many columns and few rows take auto, which joins the last three",
    )


def add_wanted_levels(parser: argparse.ArgumentParser) -> None:
    """For `predict`: --tau, or the two costs, each a number or a column's name."""
    group = parser.add_argument_group("other levels, between the fitted ones")
    group.add_argument("--tau", type=_levels, nargs="+", action="extend", metavar="T", help="one or several")
    for side, what in (("under", "few"), ("over", "many")):
        group.add_argument(
            f"--cost-{side}",
            type=_cost_or_column,
            metavar="C",
            help=f"the cost of a unit too {what}: a number, or a column of FILE",
        )


def levels(args: argparse.Namespace, default: float = 0.5) -> list[float]:
    """The distinct levels in rising order, from --tau or from the two costs; none if a cost is a column."""
    under, over = args.cost_under, args.cost_over
    if under is None and over is None:
        return sorted({level for given in args.tau or [[default]] for level in given})
    if args.tau:
        raise ValueError("give --tau or the two costs, not both")
    if under is None or over is None:
        raise ValueError("--cost-under and --cost-over go together: give both")
    return [] if str in (type(under), type(over)) else [under / (under + over)]


def read_options(args: argparse.Namespace) -> "ReadOptions":
    from .._io import ReadOptions

    given = {
        field.name: getattr(args, field.name, field.default) for field in dataclasses.fields(ReadOptions)
    }
    fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in given.items()}
    return ReadOptions(**fields)


def column_choices(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("columns", "drop", "categorical", "trend")}


def load_design(args: argparse.Namespace, table: "Table | None" = None) -> "Design":
    """The table that `add_table_arguments` describes, as numbers. `table` is the file, if already read."""
    from .._encoding import design

    wide = getattr(args, "candidates", None) in SETS
    return design.load_design(
        table or args.file, args.target, reading=read_options(args), wide=wide, **column_choices(args)
    )


def check_outputs(outputs: Iterable[str | Path | None], inputs: Iterable[str | Path]) -> None:
    """Before any work, refuse an output file that is an input or another output, or has no folder."""
    taken = dict.fromkeys(map(Path, inputs), "an input")
    for path in (Path(output) for output in outputs if output is not None):
        real = Path(os.path.realpath(path))
        for other, role in taken.items():
            if real == Path(os.path.realpath(other)) or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise ValueError(f"will not write {path}: it is also {role} of this command")
        if real.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if not real.parent.is_dir():
            raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
        if not os.access(real.parent, os.W_OK):
            raise ValueError(f"cannot write {path}: its folder is read-only")
        taken[path] = "another output"


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _levels(text: str) -> list[float]:
    if text == "all":
        return list(ALL_LEVELS)
    values = [_number(part) for part in text.split(",")]
    if not all(0 < value < 1 for value in values):
        raise argparse.ArgumentTypeError(f"a level lies strictly between 0 and 1, such as 0.95; got {text!r}")
    return values


def _cost(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"a cost is a number above 0; got {text!r}")
    return float(text)


def _cost_or_column(text: str) -> float | str:
    return text if math.isnan(_number(text)) else _cost(text)


def _smoothing(text: str) -> float | str:
    if text != "auto" and not 0 <= _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected 'auto' or a number from 0 up; got {text!r}")
    return text if text == "auto" else float(text)


def _decimal_mark(text: str) -> str:
    if text not in ("point", "comma", ".", ","):
        raise argparse.ArgumentTypeError(f"expected 'point' or 'comma'; got {text!r}")
    return {"point": ".", "comma": ","}.get(text, text)
