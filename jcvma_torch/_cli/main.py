"""Parse the command line, run one subcommand, and turn its errors into one line."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

# Each module has `add_arguments(parser)` and `run(args)`, and imports heavy libraries inside `run`.
COMMANDS = {
    "demo": "fit a bundled data set and show the result",
    "fit": "fit a table",
    "predict": "apply a saved model to a table",
    "compare": "compare methods over repeated random splits of a table",
    "backtest": "compare methods over rolling or expanding windows of a table",
    "simulate": "run a Monte Carlo study from a config file",
    "train": "cross-fit a network from a config file",
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="jcvma", description="Model averaging under asymmetric loss.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if arguments[:1] == [name]:
            module = import_module(f"{__package__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(arguments)
    try:
        args.run(args)
    except (ValueError, OSError) as error:
        print(f"jcvma: error: {error}", file=sys.stderr)
        return 1
    return 0
