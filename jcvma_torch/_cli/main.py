"""Parse the command line, run one subcommand, and turn its errors and warnings into single lines."""

import argparse
import atexit
import difflib
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from .._core import __version__
from .._core.files import Terminated
from .._core.names import IN_COMMAND, harmless

# Each module has `add_arguments(parser)` and `run(args)`, and imports heavy libraries inside `run`.
COMMANDS = {
    "demo": "fit a bundled data set and show the result",
    "fit": "fit a table",
    "predict": "apply a saved model to a table",
    "update": "give a saved forecaster later rows, without a new fit",
    "compare": "compare methods over repeated random splits of a table",
    "backtest": "compare methods over rolling or expanding windows of a table",
    "simulate": "run a Monte Carlo study from a config file",
    "train": "cross-fit a network from a config file",
}
_INTERRUPTED, _BROKEN_PIPE, _TERMINATED = 130, 141, 143  # as a shell reports these signals
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see `{self.prog} --help`)")
        raise SystemExit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv` this is the process's own command, and may tune the interpreter for it."""
    if argv is None:
        _collect_seldom()
    args = _parse(list(sys.argv[1:] if argv is None else argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column name must not crash a narrow terminal
    speaking = IN_COMMAND.set(True)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            args.run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return _INTERRUPTED
    except Terminated as stop:
        _say("error", stop.message)
        return _TERMINATED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains at exit
        return _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("JCVMA_DEBUG"):
            raise
        _say("error", _describe(error))
        return 1
    finally:
        IN_COMMAND.reset(speaking)
    return 0


def _collect_seldom() -> None:
    """Imports make a million objects that live to the end. Searching them for cycles takes over a second."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # so the last collections, at exit, pass over them too


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="jcvma", description="Model averaging under asymmetric loss.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    chosen: argparse.ArgumentParser = parser
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if arguments[:1] == [name]:
            module = import_module(f"{__package__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
            chosen = command
    args, unknown = parser.parse_known_args(arguments or ["--help"])
    if unknown:
        near = difflib.get_close_matches(unknown[0], chosen._option_string_actions, n=1)
        chosen.error(f"unknown argument {unknown[0]!r}" + (f"; did you mean {near[0]}?" if near else ""))
    return args


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory: use fewer rows, columns or candidates"
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (set JCVMA_DEBUG=1 for the traceback)"


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    _say("note" if category.__name__ == "TableWarning" else "warning", str(message))


def _say(kind: str, message: str) -> None:
    print(f"jcvma: {kind}: {harmless(' '.join(message.splitlines()))}", file=sys.stderr)
