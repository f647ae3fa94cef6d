"""The flags of `jcvma fit`, and which of them go together."""

import argparse
from typing import Any

from . import fit_intervals, options

# The flags of each kind of model, with their defaults.
_ENSEMBLE_ONLY: dict[str, Any] = {"members": [], "bounds": None}
_LINEAR_ONLY: dict[str, Any] = {"candidates": "nested", "candidate": None, "order": "correlation"}
_LINEAR_ONLY |= {"order_on": "auto", "always": [], "smoothing": "auto"}
_LINEAR_ONLY |= {"no_intercept": False, "no_sort": False}
_DATED_ONLY: dict[str, Any] = {"series": [], "exclude": [], "past_only": [], "pretrained": None}
_DATED_ONLY |= {"horizon": None, "step": None, "absent": None, "holidays": None}
_UNDATED_ONLY: dict[str, Any] = {"members": [], "forward": False, "gap": None, "group": None, "trend": []}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    output = parser.add_argument_group("output")
    output.add_argument("--out", metavar="MODEL.json", help="save the model, for `jcvma predict`")
    output.add_argument("--report", metavar="PAGE.html", help="write a page that explains the fit")
    output.add_argument("--json", action="store_true", help="print the result as one JSON object")
    output.add_argument("--logdir", metavar="FOLDER", help="log the fit for TensorBoard")
    options.add_loss_arguments(parser)

    group = parser.add_argument_group("the ensemble")
    group.add_argument(
        "--ensemble", action="store_true", help="also average curves and interactions; usually more accurate"
    )
    group.add_argument(
        "--members",
        **options.NAMES,
        help="families: nested, ridge, additive, kernel, rough, boosted, forest, components, block, network",
    )
    group.add_argument(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="limits of the forecasts, or 'none' (default: at least 0 if the target is never negative)",
    )

    group = parser.add_argument_group("dated rows")
    group.add_argument(
        "--time",
        metavar="COLUMN",
        help="forecast through these dates, by trend and seasons; implies --ensemble",
    )
    group.add_argument("--series", **options.NAMES, help="columns that tell several series apart")
    group.add_argument(
        "--horizon", type=int, metavar="H", help="the steps ahead that validation looks (default: a season)"
    )
    group.add_argument("--step", metavar="STEP", help="sum receipts by hour, day, week, month and so on")
    group.add_argument(
        "--absent", choices=["zero", "unknown"], help="what a date without a row means (zero with --step)"
    )
    group.add_argument("--holidays", metavar="PLACE", help="a country or region, such as DE or US-CA")
    group.add_argument("--past-only", **options.NAMES, help="predictors whose future is not known")
    group.add_argument(
        "--pretrained", metavar="NAME", help="a further candidate, such as amazon/chronos-2, or its folder"
    )
    group.add_argument(
        "--exclude",
        nargs="+",
        action="extend",
        default=[],
        metavar="FROM..TO",
        help="periods not to learn from, as in 2020-03..2020-06",
    )
    group.add_argument(
        "--wide", action="store_true", help="the file has a column for each series or date; needs no --target"
    )

    group = parser.add_argument_group("the linear average's candidates")
    kind = group.add_mutually_exclusive_group()
    options.add_candidates(kind)
    kind.add_argument(
        "--candidate", nargs="*", action="append", metavar="NAME", help="one candidate's columns; repeat it"
    )
    group.add_argument(
        "--order",
        choices=["correlation", "pvalue", "table"],
        default="correlation",
        help="the order in which nested candidates add columns (default: correlation)",
    )
    group.add_argument(
        "--order-on",
        choices=["auto", "train", "all"],
        default="auto",
        help="order the columns in each fold, or on all rows (default: in each fold below 20 rows a term)",
    )
    group.add_argument("--always", **options.NAMES, help="columns that every candidate holds")
    group.add_argument("--no-intercept", action="store_true", help="fit without an intercept")
    group.add_argument("--no-sort", action="store_true", help="let the predictions of several levels cross")

    fit_intervals.add_arguments(parser)

    group = parser.add_argument_group("rows")
    group.add_argument("--folds", type=int, default=5, metavar="J", help="the number of folds (default: 5)")
    group.add_argument(
        "--seed", type=int, default=0, metavar="N", help="seeds the folds and bags (default: 0)"
    )
    group.add_argument(
        "--bagging",
        type=int,
        default=0,
        metavar="N",
        help="steady the weights over N bags, such as 16 (default: 0)",
    )
    kind = group.add_mutually_exclusive_group()
    kind.add_argument("--group", metavar="COLUMN", help="keep rows with one value of this in one fold")
    kind.add_argument("--forward", action="store_true", help="test each fold after its training rows")
    group.add_argument(
        "--gap",
        type=int,
        metavar="N",
        help="rows are in time order: test runs of them, and train on none within N rows of a run",
    )
    group.add_argument("--weight", metavar="COLUMN", help="a column of row weights")
    options.add_table_arguments(parser, needs_target=False)
    parser.set_defaults(refuse=parser.error)


def check_flags(args: argparse.Namespace) -> None:
    """A flag of the other kind of model would be ignored in silence."""
    fit_intervals.check_flags(args)
    if args.gap is not None and args.group:
        raise ValueError("--gap does not go with --group: its folds follow the order of the rows")
    dated = args.time is not None or args.wide
    kinds = [
        ("--time", dated, _UNDATED_ONLY | _LINEAR_ONLY, _DATED_ONLY),
        ("--ensemble", args.ensemble, _LINEAR_ONLY, _ENSEMBLE_ONLY),
    ]
    for flag, given, against, needing in kinds:
        for name, default in (against if given else needing).items():
            if getattr(args, name) != default:
                raise ValueError(
                    f"--{name.replace('_', '-')} {'does not go with' if given else 'needs'} {flag}"
                )


def _bound(text: str) -> float | None:
    try:
        return None if text.casefold() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or 'none'; got {text!r}") from None
