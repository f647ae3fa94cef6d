"""The report's figures of which columns an ensemble depends on, and how."""

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from .._estimators.ensemble import JCVMAEnsemble
from .._estimators.model import shorten
from .figures import bare_axes, few_styled

_MOST_BARS, _PANELS_ACROSS = 12, 3


def importances(ensemble: JCVMAEnsemble, figure: Figure) -> None:
    shown, ax = ensemble.summary().importances.head(_MOST_BARS), bare_axes(figure.subplots())
    figure.set_figheight(0.9 + 0.25 * len(shown))
    ax.barh(range(len(shown)), shown, color="#0072B2")
    ax.set_yticks(range(len(shown)), [shorten(name, 32) for name in shown.index], parse_math=False)
    ax.invert_yaxis()
    ax.set_xlabel("Mean change in the forecast")


def effects(ensemble: JCVMAEnsemble, figure: Figure) -> None:
    model = ensemble._fitted_model
    if not (curves := model.effects.curves):
        return
    down, across = -(-len(curves) // _PANELS_ACROSS), min(len(curves), _PANELS_ACROSS)
    figure.set_figheight(0.5 + 2.6 * down)
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for ax, curve in zip(map(bare_axes, panels), curves, strict=False):
        column = model.encoding.columns[curve.column]
        values, forecasts, line = np.array(curve.values), np.array(curve.forecasts), "-"
        if column.categories:  # they stand in the order of their effects
            order = np.argsort(forecasts.mean(axis=0), kind="stable")
            forecasts, line = forecasts[:, order], "none"
        for place, level, (color, marker, _) in few_styled(model.levels):
            ax.plot(
                values, forecasts[place], marker=marker, ms=4, ls=line, color=color, label=f"Level {level:g}"
            )
        if column.categories:
            names = [shorten(column.categories[code] or "(missing)", 12) for code in order]
            ax.set_xticks(
                np.arange(len(names)),
                names,
                rotation=60,
                ha="right",
                rotation_mode="anchor",
                parse_math=False,
                size="small",
            )
            ax.margins(x=0.15)
        elif column.kind == "date":  # matplotlib also counts days from 1970
            ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        else:
            ax.locator_params("x", nbins=4)
        ax.set_title(shorten(column.name, 26), size="medium", parse_math=False)
    for ax in panels[len(curves) :]:
        ax.remove()
    figure.supylabel("Mean forecast", size="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
