"""What `compare` and `backtest` share: their flags, and the table as the protocols take it."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from . import options

if TYPE_CHECKING:
    from .._encoding.design import Design
    from ..studies import Comparison


def add_arguments(parser: argparse.ArgumentParser, *, methods: Sequence[str], order: Sequence[str]) -> None:
    parser.add_argument("--out", metavar="TABLE.csv", help="save the results, with standard errors")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    options.add_loss_arguments(parser)
    parser.set_defaults(smoothing=0)

    group = parser.add_argument_group("methods and candidates")
    group.add_argument(
        "--methods",
        nargs="+",
        default=methods,
        metavar="NAME",
        help="any of JCVMA5, MAP5, CV5 (with any number of folds), JCVMA5-bag16 (and of bags), JMA, SAIC, "
        f"SBIC, AIC, BIC, EWA, largest, sample, ensemble (default: {' '.join(methods)})",
    )
    options.add_candidates(group)
    group.add_argument(
        "--order",
        nargs="+",
        choices=["correlation", "pvalue", "table"],
        default=order,
        help=f"how nested candidates add columns (default: {' '.join(order)})",
    )
    group.add_argument(
        "--order-on",
        choices=["train", "all"],
        default="train",
        help="order the columns on the training rows (default), or as the paper does on all, test rows too",
    )
    group.add_argument("--seed", type=int, default=0, metavar="N", help="seeds splits and folds (default: 0)")
    group.add_argument("--device", default="cpu", help="cpu (default), cuda, or another torch device")
    options.add_table_arguments(parser)


def size(text: str) -> float:
    """A number of rows, or a share of them."""
    return int(text) if text.isdigit() else float(text)


def arguments(args: argparse.Namespace, design: "Design") -> dict[str, Any]:
    """The keywords that both protocols take, with the table's gaps left for them to fill."""
    import pandas as pd

    lines = design.values.index
    return {
        "X": design.frame.mask(design.gaps),
        "y": pd.Series(design.y, lines),
        "groups": design.groups,
        "methods": [name for text in args.methods for name in text.split(",")],
        "tau": options.levels(args),
        "order": [None if order == "table" else order for order in args.order],
        "progress": not args.quiet,
        **{
            name: getattr(args, name)
            for name in ("p", "candidates", "order_on", "smoothing", "seed", "device")
        },
    }


def report(args: argparse.Namespace, result: "Comparison") -> None:
    from .._io import write_table

    if args.out:
        write_table(args.out, result.table)
    print(result)
