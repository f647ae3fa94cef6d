"""`jcvma fit`: fit a table, show the result, and save what was asked for."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._core.files import local_folder
from . import options

if TYPE_CHECKING:
    import pandas as pd

    from .._encoding.design import Selection

_HINT = "These models are straight lines. For curves and interactions, often more accurate, add --ensemble."
# With their defaults.
_ENSEMBLE_ONLY: dict[str, Any] = {"members": [], "bounds": None}
_LINEAR_ONLY: dict[str, Any] = {
    "candidates": "nested",
    "candidate": None,
    "order": "correlation",
    "order_on": "auto",
}
_LINEAR_ONLY |= {"always": [], "smoothing": "auto", "no_intercept": False, "no_sort": False}
_DATED_ONLY: dict[str, Any] = {"series": [], "exclude": []} | dict.fromkeys(
    ["horizon", "step", "absent", "holidays"]
)
_UNDATED_ONLY: dict[str, Any] = {"members": [], "forward": False, "group": None, "trend": []}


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
    kind.add_argument("--candidates", choices=["nested", "subsets"], default="nested", help="default: nested")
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
    group.add_argument("--weight", metavar="COLUMN", help="a column of row weights")
    options.add_table_arguments(parser, needs_target=False)
    parser.set_defaults(refuse=parser.error)


def run(args: argparse.Namespace) -> None:
    levels = options.levels(args)
    if args.target is None and not args.wide:
        args.refuse(
            "the following arguments are required: --target (or --wide, for a column a series or date)"
        )
    args.ensemble |= args.time is not None or args.wide
    _check_flags(args)
    options.check_outputs([args.out, args.report], [args.file])
    if args.logdir:
        local_folder(args.logdir, "--logdir")
    from .._estimators.dated.offsets import offsets_of
    from .._io.frames import release_cells

    with _noting() as notes:
        chosen, dates = _select(args)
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


def _bound(text: str) -> float | None:
    try:
        return None if text.casefold() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or 'none'; got {text!r}") from None


def _period(text: str) -> list[str]:
    """The first and the last instant of "2020-03..2020-06", or of "2020-03-17"."""
    import pandas as pd

    if re.fullmatch(r"\d{4}[-\dQT: ]*(\.\.\d{4}[-\dQT: ]*)?", text):
        with suppress(ValueError):
            ends = text.split("..")
            return [str(pd.Period(ends[0]).start_time), str(pd.Period(ends[-1]).end_time.floor("s"))]
    raise ValueError(f"--exclude takes periods such as 2020-03..2020-06 or 2020-12-24; got {text!r}")


def _check_flags(args: argparse.Namespace) -> None:
    """A flag of the other kind of model would be ignored in silence."""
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


def _select(args: argparse.Namespace) -> tuple["Selection", "pd.DataFrame"]:
    """The chosen rows and columns, and those rows' cells in all the file's columns of dates."""
    from .._core.errors import notify
    from .._core.names import find_all, fold, quote
    from .._encoding.design import select
    from .._estimators.dated.calendar import local_dates
    from .._estimators.dated.order import date_columns
    from .._io import read_table
    from .._io.clocks import local_moments
    from .._io.date_parts import with_whole_dates
    from .._io.series_names import series_names
    from .._io.wide import long_rows, wide_layout

    table = read_table(args.file, options.read_options(args))
    if args.wide:
        given = {name: getattr(args, name) for name in ("time", "series", "target", "drop")}
        (table, args.time, args.series, args.target), args.drop = long_rows(table, **given), []
    elif fold(args.target) not in map(fold, table.names) and (layout := wide_layout(table)):
        notify(f"if the file has a column for each {layout}, forecast it with --wide")
    if args.time is not None:
        args.series = find_all(args.series, table.names)
        table, args.time = with_whole_dates(table, args.time, args.series)
    choices, dates = options.column_choices(args), date_columns(table.cells)
    if args.time is not None:
        taken = find_all([args.target, *args.drop, *filter(None, [args.weight])], table.names)
        for name in {args.time, *args.series} & set(taken):
            raise ValueError(
                f"{quote(name)} cannot be the time or a series, and also the target, the weight or dropped"
            )
        choices |= {
            "trend": [args.time],
            "categorical": args.categorical + [name for name in args.series if name != args.time],
        }
    elif args.ensemble:
        used = set(find_all(args.columns, table.names) or dates) - set(
            find_all(args.categorical, table.names)
        )
        choices["trend"] = args.trend + [name for name in dates if name in used]
    chosen = select(table, args.target, weight=args.weight, group=args.group, **choices)
    lines = chosen.values.index
    if args.time is not None:
        kept = replace(table, cells=table.cells if len(lines) == len(table.cells) else table.cells.loc[lines])
        own = {args.time: local_dates(kept, args.time), **series_names(kept, args.series)}
        chosen = replace(chosen, values=chosen.values.assign(**own))
    elif args.ensemble:
        own = {
            name: local_moments(table, name)[lines] for name, kind in chosen.kinds.items() if kind == "date"
        }
        chosen = replace(chosen, values=chosen.values.assign(**own))
    return chosen, table.cells[dates] if args.wide else table.cells.loc[lines, dates]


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


def _regressor(args: argparse.Namespace, levels: list[float], chosen: "Selection") -> Any:
    from sklearn.model_selection import TimeSeriesSplit

    from .._core.names import find_all

    names = list(chosen.kinds)
    shared: dict[str, Any] = {
        "tau": levels if len(levels) > 1 else levels[0],
        "p": args.p,
        "cv": TimeSeriesSplit(args.folds) if args.forward else args.folds,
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
    if args.forward:
        return f"{args.folds} folds in the order of the rows"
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
        "notes": notes + [model.caution] * bool(model.caution),
    }
