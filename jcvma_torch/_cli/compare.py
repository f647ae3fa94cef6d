"""`jcvma compare`: score methods on the held-out rows of repeated random splits."""

import argparse

from . import options, protocol


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("splits")
    group.add_argument(
        "--train-size",
        type=protocol.size,
        nargs="+",
        default=[0.75],
        metavar="N",
        help="numbers of training rows, or shares below 1 (default: 0.75)",
    )
    group.add_argument(
        "--repeats", type=int, default=500, metavar="R", help="splits of each size (default: 500)"
    )
    protocol.add_arguments(parser, methods=["JCVMA5", "SAIC", "SBIC", "EWA"], order=["correlation", "pvalue"])


def run(args: argparse.Namespace) -> None:
    options.check_outputs([args.out], [args.file])
    from ..studies import compare

    given = protocol.arguments(args, options.load_design(args))
    protocol.report(args, compare(**given, train_size=args.train_size, repeats=args.repeats))
