"""`jcvma fit`: fit a table, show the result, and save what was asked for."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._core.files import local_folder
from . import fit_intervals, options
from .fit_flags import add_arguments as add_arguments
from .fit_flags import check_flags

if TYPE_CHECKING:
    import pandas as pd

    from .._encoding.design import Selection
    from .._report.outputs import Outputs

_HINT = "These models are straight lines. For curves and interactions, often more accurate, add --ensemble."


def run(args: argparse.Namespace) -> None:
    levels = options.levels(args)
    if args.target is None and not args.wide:
        args.refuse(
            "the following arguments are required: --target (or --wide, for a column a series or date)"
        )
    args.ensemble |= args.time is not None or args.wide
    check_flags(args)
    options.check_outputs([args.out, args.report], [args.file])
    if args.logdir:
        local_folder(args.logdir, "--logdir")
    with _noting() as notes:
        fit = _fit_dated if args.time is not None or args.wide else _fit_undated
        estimator, outputs = fit(args, levels)

    written = []
    if args.out:
        estimator.save(args.out)
        written.append(f"Model: {args.out}")
    if args.report:
        about = {"source": Path(args.file).name, "folds": _describe_folds(args)}
        outputs.report(args.report, notes=notes, intervals=outputs.intervals, **about)
        written.append(f"Report: {args.report}")
    if args.logdir:
        outputs.log(args.logdir)
        written.append(f"TensorBoard log: {args.logdir}")
    if args.json:
        from .._report.outputs import json_result

        print(json.dumps(json_result(estimator, notes) | fit_intervals.as_json(outputs.intervals), indent=2))
    else:
        hint = "" if args.ensemble else _HINT
        parts = [str(estimator.summary()), fit_intervals.as_text(outputs.intervals), "\n".join(written), hint]
        print("\n\n".join(filter(None, parts)))


def _fit_dated(args: argparse.Namespace, levels: list[float]) -> tuple[Any, "Outputs"]:
    from .._estimators.base import FileRows
    from .._estimators.forecaster import JCVMAForecaster
    from .._report.outputs import dated_outputs

    chosen, dates = _rows(args)
    own = ("time", "series", "horizon", "step", "absent", "holidays", "past_only", "pretrained")
    forecaster = JCVMAForecaster(
        **_shared_parameters(args, levels, chosen),
        **{name: getattr(args, name) for name in own},
        bounds=args.bounds or "auto",
    )
    rows = FileRows(chosen.values, chosen.written, dates, excluded=list(map(_period, args.exclude)))
    forecaster.fit(rows, chosen.target, chosen.weight)
    return forecaster, dated_outputs(forecaster)


def _fit_undated(args: argparse.Namespace, levels: list[float]) -> tuple[Any, "Outputs"]:
    from .._report.outputs import undated_outputs

    chosen, dates = _rows(args)
    regressor = _regressor(args, levels, chosen)
    training = regressor._training(
        chosen.values, chosen.target, chosen.weight, chosen.group, written=chosen.written, dates=dates
    )
    kept = chosen if args.intervals else None
    del chosen, dates  # the fit frees the values once it has their matrix
    outputs = undated_outputs(regressor, training, regressor._fit(training))
    if kept is not None:
        outputs = outputs._replace(intervals=fit_intervals.compute(regressor, kept))
    return regressor, outputs


def _rows(args: argparse.Namespace) -> tuple["Selection", "pd.DataFrame"]:
    from .._io.frames import release_cells
    from .fit_rows import select_rows

    chosen, dates = select_rows(args)
    release_cells()
    if sys.stderr.isatty():
        print(f"Fitting {len(chosen.target):,} rows...", file=sys.stderr)
    return chosen, dates


def _period(text: str) -> list[str]:
    """The first and the last instant of "2020-03..2020-06", or of "2020-03-17"."""
    import pandas as pd

    if re.fullmatch(r"\d{4}[-\dQT: ]*(\.\.\d{4}[-\dQT: ]*)?", text):
        with suppress(ValueError):
            ends = text.split("..")
            return [str(pd.Period(ends[0]).start_time), str(pd.Period(ends[-1]).end_time.floor("s"))]
    raise ValueError(f"--exclude takes periods such as 2020-03..2020-06 or 2020-12-24; got {text!r}")


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Collect the warnings that are shown, for the report and the JSON."""
    notes, show = [], warnings.showwarning

    def note(message: Warning | str, *where: Any, **more: Any) -> None:
        notes.append(str(message))
        show(message, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield notes


def _folds(args: argparse.Namespace) -> Any:
    from sklearn.model_selection import TimeSeriesSplit

    from .._core.blocked import BlockedFolds

    if args.forward:
        return TimeSeriesSplit(args.folds, gap=args.gap or 0)
    return args.folds if args.gap is None else BlockedFolds(args.folds, args.gap)


def _shared_parameters(args: argparse.Namespace, levels: list[float], chosen: "Selection") -> dict[str, Any]:
    return {
        "tau": levels if len(levels) > 1 else levels[0],
        "p": args.p,
        "cv": _folds(args),
        "bagging": args.bagging,
        "categorical": [name for name, kind in chosen.kinds.items() if kind == "category"],
        "missing": args.missing,
        "random_state": args.seed,
    }


def _regressor(args: argparse.Namespace, levels: list[float], chosen: "Selection") -> Any:
    from .._core.names import find_all

    names = list(chosen.kinds)
    shared = _shared_parameters(args, levels, chosen)
    if args.ensemble:
        from .._estimators.ensemble import JCVMAEnsemble

        members = [name for text in args.members for name in text.split(",")]
        return JCVMAEnsemble(members=members or "auto", bounds=args.bounds or "auto", **shared)
    from .._estimators.regressor import JCVMARegressor

    return JCVMARegressor(
        candidates=[find_all(each, names) for each in args.candidate] if args.candidate else args.candidates,
        order=None if args.order == "table" else args.order,
        order_on=args.order_on,
        always=find_all(args.always, names),
        smoothing=args.smoothing,
        fit_intercept=not args.no_intercept,
        trend=[name for name in names if chosen.kinds[name] == "date"],
        sort_levels=not args.no_sort,
        **shared,
    )


def _describe_folds(args: argparse.Namespace) -> str:
    if args.time is not None:
        return f"validated forward through {args.time}"
    gap = f", with a gap of {args.gap} rows" if args.gap else ""
    if args.forward:
        return f"{args.folds} folds in the order of the rows{gap}"
    if args.gap is not None:
        return f"{args.folds} folds of neighbouring rows{gap}"
    return f"{args.folds} random folds" + (f" of whole groups of {args.group}" if args.group else "")
