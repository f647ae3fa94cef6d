"""The next steps of each series, or their total, as a table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.names import advice, count, distinct, fold, listing, quote
from ..._io.values import Table
from .model import DatedModel


def forecast(
    model: DatedModel, ahead: int | None, given: Table | None, total: bool
) -> tuple[Table, np.ndarray]:
    """The rows that are forecast, and the forecasts `(T, rows)`.

    The `given` table has a row for each series that is wanted, or one for each of its coming dates. Its
    columns stay, so that they can hold costs. With dates, `ahead` may be None for as many as there are.
    """
    time, by = model.settings["time"], model.settings["series"]
    if given is not None and _has_dates(model, given):
        table, series, position, ahead = _dated_rows(model, given, ahead)
    elif ahead is None:
        raise ValueError(f"the table has no column {quote(time)}, so --ahead must say how many steps to sum")
    else:
        if given is None and model.encoding.names:
            raise ValueError(
                f"the model has predictors, which {advice('--ahead', 'forecast')} cannot know: give "
                f"{advice('a FILE', 'X')} with the columns {listing(model.used_columns, most=50)}, or fit "
                f"again without the predictors{advice(' (--drop)', '')}"
            )
        given = given or Table(model.series_frame())
        dates = model.dates_ahead(ahead, len(given.cells))
        series = model.series_of(given).repeat(ahead)
        position = np.tile(model.end + np.arange(1, ahead + 1), len(given.cells))
        table = replace(given, cells=given.cells.iloc[np.arange(len(given.cells)).repeat(ahead)])
        table = replace(table, cells=table.cells.assign(**{time: dates[position - model.end - 1]}))
    model.notify_of_far_steps(position)
    forecasts = model.predict_steps(series, position, model.predictors(table), ahead if total else 0)
    if not total:
        return table, forecasts
    cells, dates = table.cells, model.dates_ahead(ahead)
    codes = {name: pd.factorize(column)[0].reshape(-1, ahead) for name, column in cells.items()}
    same = [name for name, own in codes.items() if name in by or (name != time and (own == own[:, :1]).all())]
    first, last = distinct([*same, "from", "to"])[-2:]
    return replace(table, cells=cells[same][::ahead].assign(**{first: dates[0], last: dates[-1]})), forecasts


def _has_dates(model: DatedModel, table: Table) -> bool:
    time, names = model.settings["time"], set(map(fold, table.names))
    return fold(time) in names or set(map(fold, time.split(","))) <= names


def _dated_rows(
    model: DatedModel, given: Table, ahead: int | None
) -> tuple[Table, np.ndarray, np.ndarray, int]:
    """The table's rows for the next steps, by series and date, with their series, steps and number each."""
    series, lead = model.series_of(given), model.positions_of(given) - model.end
    ahead = ahead or max(1, int(lead.max()))
    model.dates_ahead(ahead)  # refuses too many
    labels = model.labels_of(given)
    own = (
        labels.groupby(list(labels), dropna=False, sort=False).ngroup().to_numpy() if labels.size else series
    )
    rows = np.flatnonzero((lead >= 1) & (lead <= ahead))
    cell = own[rows] * ahead + lead[rows] - 1
    counts = np.bincount(cell, minlength=(own.max() + 1) * ahead)
    if (counts != 1).any():
        wrong, step = divmod(int((counts != 1).argmax()), ahead)
        date = model.calendar.label(model.end + 1 + step)
        name = f" for {listing(labels.iloc[(own == wrong).argmax()])}" if labels.size else ""
        raise ValueError(
            f"each series needs one row for each of the next {count(ahead, 'step')}, but the table has "
            f"{count(counts[wrong * ahead + step], 'row')}{name} at {date}"
        )
    rows = rows[cell.argsort()]
    return replace(given, cells=given.cells.iloc[rows]), series[rows], lead[rows] + model.end, ahead
