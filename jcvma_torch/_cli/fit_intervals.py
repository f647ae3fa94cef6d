"""`jcvma fit --intervals`: its flags, and the table as text and as JSON."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from .._encoding.design import Selection

MOST_PRINTED = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("confidence intervals of the linear average")
    group.add_argument(
        "--intervals",
        action="store_true",
        help="give 95%% intervals for the coefficients, from 499 draws of the rows",
    )
    group.add_argument("--cluster", metavar="COLUMN", help="draw whole clusters, and keep each in one fold")


def check_flags(args: argparse.Namespace) -> None:
    """Clusters are the groups of the folds too, so from here on `args.group` names them."""
    if args.intervals and args.ensemble:
        raise ValueError(
            "--intervals does not go with --ensemble or --time, whose models have no coefficients"
        )
    if args.cluster is None:
        return
    if not args.intervals:
        raise ValueError("--cluster needs --intervals")
    if args.group not in (None, args.cluster) or args.gap is not None or args.forward:
        raise ValueError(
            "--cluster keeps each cluster in one fold, so it does not go with --group, --gap or --forward"
        )
    args.group = args.cluster


def compute(regressor: Any, chosen: "Selection") -> "pd.DataFrame":
    return regressor.conf_int(chosen.values, chosen.target, groups=chosen.group, sample_weight=chosen.weight)


def as_json(intervals: "pd.DataFrame | None") -> dict[str, Any]:
    if intervals is None:
        return {}
    known = intervals.astype(object).where(intervals.notna(), None)
    return {"intervals": known.to_dict("records")}


def as_text(intervals: "pd.DataFrame | None") -> str:
    if intervals is None:
        return ""
    from .._core.levels import shown_places
    from .._estimators.summary import section

    levels = intervals["tau"].unique().tolist()
    sections = []
    for place in shown_places(levels):
        rows = intervals[intervals["tau"] == levels[place]].set_index("term").drop(columns="tau")
        heading = f"95% intervals at level {levels[place]:g}"
        sections.append(section(heading, rows, ".5g", keep_zeros=True, most=MOST_PRINTED))
    return "\n\n".join(sections)
