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
from . import options
from .fit_flags import add_arguments as add_arguments
from .fit_flags import check_flags

if TYPE_CHECKING:
    from .._encoding.design import Selection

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
    from .._estimators.dated.offsets import offsets_of
    from .._io.frames import release_cells
    from .fit_rows import select_rows

    with _noting() as notes:
        chosen, dates = select_rows(args)
        release_cells()
        if sys.stderr.isatty():
            print(f"Fitting {len(chosen.target):,} rows...", file=sys.stderr)
        regressor = _regressor(args, levels, chosen)
        training = regressor._training(
            chosen.values, chosen.target, chosen.weight, chosen.group, written=chosen.written, dates=dates
        )
        if args.time is not None:
            offsets = offsets_of(dates[args.time]) if args.time in dates else []
            training.settings |= {"offsets": offsets, "exclude": list(map(_period, args.exclude))}
        del chosen, dates
        fit = regressor._fit(training)

    y, weight, written = training.y, training.weight, []
    if args.out:
        regressor.save(args.out)
        written.append(f"Model: {args.out}")
    if args.report:
        from .._report.page import write_report

        about = {"source": Path(args.file).name, "folds": _describe_folds(args)}
        write_report(args.report, regressor, training, fit, notes=notes, **about)
        written.append(f"Report: {args.report}")
    if args.logdir:
        from .._report.tensorboard import log_fit

        shown = {"target": training.target} | ({} if args.ensemble else {"smoothing": args.smoothing})
        given: dict[str, Any] = {"tau": levels, "p": args.p, "folds": training.folds, "seed": args.seed}
        given |= (
            {"names": regressor.candidates_} if args.ensemble else {"columns": list(regressor.term_names_)}
        )
        if args.time is not None:
            y, weight = fit.y, fit.weight
            fit, own = _dated_log(fit, regressor.candidates_)
            given |= own
        log_fit(args.logdir, fit, y, sample_weight=weight, hparams=shown, **given)
        written.append(f"TensorBoard log: {args.logdir}")
    if args.json:
        print(json.dumps(_result(regressor, notes), indent=2))
    else:
        hint = "" if args.ensemble else _HINT
        print("\n\n".join(filter(None, [str(regressor.summary()), "\n".join(written), hint])))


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


def _regressor(args: argparse.Namespace, levels: list[float], chosen: "Selection") -> Any:
    from .._core.names import find_all

    names = list(chosen.kinds)
    shared: dict[str, Any] = {
        "tau": levels if len(levels) > 1 else levels[0],
        "p": args.p,
        "cv": _folds(args),
        "bagging": args.bagging,
        "categorical": [name for name in names if chosen.kinds[name] == "category"],
        "missing": args.missing,
        "random_state": args.seed,
    }
    if args.ensemble:
        from .._estimators.ensemble import JCVMAEnsemble

        members = [name for text in args.members for name in text.split(",")]
        shared |= {
            name: getattr(args, name) for name in ("time", "series", "horizon", "step", "absent", "holidays")
        }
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


def _dated_log(forecasts: Any, candidates: list[str]) -> tuple[Any, dict[str, Any]]:
    """Weights differ by series and origin, so the ensemble's own forecasts are logged, beside the others."""
    import numpy as np
    import torch

    from .._estimators.ensemble import HeldOut

    oof = torch.from_numpy(
        forecasts.by_row(np.dstack([forecasts.average, forecasts.naive, forecasts.members]))
    )
    weights = torch.eye(1, oof.shape[-1], dtype=oof.dtype).repeat(len(oof), 1)
    earlier = np.setdiff1d(np.arange(oof.shape[1]), forecasts.rows)
    names = ["ensemble", "seasonal naive", *candidates][: oof.shape[-1]]
    return HeldOut(lambda: oof, weights), {"folds": [(earlier, np.sort(forecasts.rows))], "names": names}


def _describe_folds(args: argparse.Namespace) -> str:
    if args.time is not None:
        return f"validated forward through {args.time}"
    gap = f", with a gap of {args.gap} rows" if args.gap else ""
    if args.forward:
        return f"{args.folds} folds in the order of the rows{gap}"
    if args.gap is not None:
        return f"{args.folds} folds of neighbouring rows{gap}"
    return f"{args.folds} random folds" + (f" of whole groups of {args.group}" if args.group else "")


def _result(regressor: Any, notes: list[str]) -> dict[str, Any]:
    """With several levels, each number becomes a list with one item for each."""
    model = regressor._model
    arrays = ("cv_loss", "weights", "candidate_cv_loss", "converged")
    return {
        "target": model.target,
        "rows": model.rows,
        "tau": model.settings["tau"],
        "p": model.settings["p"],
        **{name: model.shaped(getattr(model, name)).tolist() for name in arrays},
        **model.results(),
        "candidates": regressor.candidates_,
        "notes": [*notes, model.caution] if model.caution else notes,
    }
