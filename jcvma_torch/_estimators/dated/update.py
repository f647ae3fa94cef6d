"""From a fitted model and a table of later rows to the model that has seen them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch

from ..._core.errors import notify
from ..._core.loss import elementwise_loss
from ..._core.names import count, find, listing, quote
from ..._io.values import Kind, Table
from ..._models.series.batches import Workers
from ..._models.series.observations import Observations, Rows
from ..._models.series.plan import Plan
from ..._models.series.predictors import Predictors
from ..._models.series.update import update_series
from .clock import clock_at, step_of
from .model import DatedModel, Update, plan_settings
from .notes import notify_of_shocks, notify_of_short_series
from .panel import MAX_STEPS, Key, explain_repeats, key_label
from .predictors import descriptions_of, with_gaps
from .steps import MAX_ROWS, in_whole_steps, refuse_stray_date
from .validation import shares_below


def updated(
    model: DatedModel, table: Table, y: np.ndarray, weight: np.ndarray | None, workers: Workers
) -> DatedModel:
    old = model.forecaster.observations
    if old is None:
        raise ValueError(
            "this model is from a release that kept no rows, so it cannot be updated: fit it again"
        )
    table = table.with_gaps(model.settings["missing"])
    series, keys = _series_of(model, table)
    new = _new_rows(model, table, series, keys, y, weight)
    rows = old.rows().followed_by(new)
    if model.settings["absent"] == "zero" or (model.settings["step"] and not model.settings["absent"]):
        rows, new = _with_zeros(model, rows, new)
    observations = _latest_steps(Observations.of(_of_weight(rows)))

    last = int(observations.last.max())
    plan = Plan(
        **plan_settings(model.settings | {"cv": 0}),
        horizon=model.horizon,
        step=step_of(model.calendar),
        clock=partial(clock_at, model.calendar, model.holidays),
        last=last,
        span=int(observations.spans.max()),
        predictors=Predictors(*model.forecaster.predictors),
    )
    fared = _how_they_fared(model, _of_weight(new))
    forecaster, order, shocks = update_series(plan, model.forecaster, observations, workers)

    is_recent = shocks[:, 1] >= new.position.min()
    notify_of_shocks(model.calendar, keys, observations.last.numpy(), shocks[is_recent].numpy())
    notify_of_short_series(keys[len(model.keys) :], observations.counts[len(model.keys) :].numpy())
    descriptions = _descriptions(model, table, series)
    return replace(
        model,
        rows=model.rows + len(y),
        forecaster=forecaster,
        weights=forecaster.mean_weights.numpy(),
        keys=[keys[each] for each in order],
        descriptions={name: [own[each] for each in order] for name, own in descriptions.items()},
        last=observations.last[order].numpy(),
        end=max(model.end, int(new.position.max())),
        update=fared,
    )


def _series_of(model: DatedModel, table: Table) -> tuple[np.ndarray, list[Key]]:
    """Each row's place among the keys, and the keys, with those of new series last."""
    series, labels = model.find_series(table)
    is_new = series < 0
    new = [tuple(None if pd.isna(each) else each for each in row) for row in labels[is_new].to_numpy()]
    places = {key: len(model.keys) + place for place, key in enumerate(dict.fromkeys(new))}
    series[is_new] = [places[key] for key in new]
    if places:
        notify(f"added the new series {listing(model.with_hints(map(key_label, places)), 3, str)}")
    return series, [*model.keys, *places]


def _new_rows(
    model: DatedModel,
    table: Table,
    series: np.ndarray,
    keys: list[Key],
    y: np.ndarray,
    weight: np.ndarray | None,
) -> Rows:
    """Checked, and with one row for each series and step."""
    calendar = model.calendar
    time = model.settings["time"]
    times = model.times_of(table)
    position = calendar.positions(times)
    index = table.cells.index
    _refuse_overlap(model, keys, series, position, index)
    earlier = calendar.times(model.end - np.arange(12))
    refuse_stray_date(np.r_[times, earlier], index.append(index[:1].repeat(len(earlier))), time)
    weight = np.ones(len(y)) if weight is None else weight
    if unweighted := [
        key_label(keys[each]) for each in np.setdiff1d(series, series[weight > 0]) if each >= len(model.keys)
    ]:
        raise ValueError(f"the new series {listing(unweighted)} has no row with weight: leave it out")

    X = np.hstack(
        [model.predictors(table), with_gaps(model.past_encoding, model.past_encoding.select(table))]
    )
    rows = pd.DataFrame(X).assign(series=series, position=position, y=y, weight=weight)
    if model.settings["step"]:
        rows = rows[in_whole_steps(calendar, times, position)]
    else:
        _refuse_shared_steps(model, table, series, times, position)
    steps = rows.groupby(["series", "position"])
    means = steps.mean()
    values = steps["y"].sum() if model.settings["step"] else means["y"]
    return Rows(
        series=torch.tensor(means.index.get_level_values("series").to_numpy()),
        position=torch.tensor(means.index.get_level_values("position").to_numpy()),
        y=torch.tensor(values.to_numpy()),
        weight=torch.tensor(steps["weight"].min().to_numpy()),
        X=torch.tensor(means.iloc[:, : X.shape[1]].to_numpy(float)),
    )


def _refuse_overlap(
    model: DatedModel, keys: list[Key], series: np.ndarray, position: np.ndarray, index: pd.Index
) -> None:
    is_old = series < len(model.keys)
    overlapping = np.flatnonzero(is_old & (position <= model.last[np.where(is_old, series, 0)]))
    if not len(overlapping):
        return

    def named(row: int) -> str:
        whose = f" of {quote(key_label(keys[series[row]]))}" if model.settings["series"] else ""
        return f"{index.name or 'row'} {index[row]} ({model.calendar.label(position[row])}{whose})"

    more = f" and {len(overlapping) - 3:,} more" if len(overlapping) > 3 else ""
    last = model.calendar.label(model.last[series[overlapping[0]]])
    raise ValueError(
        f"the new rows overlap those that the model has up to {last}: "
        f"{', '.join(map(named, overlapping[:3]))}{more}. Give only later rows, or fit again"
    )


def _refuse_shared_steps(
    model: DatedModel, table: Table, series: np.ndarray, times: np.ndarray, position: np.ndarray
) -> None:
    """Rows that are not summed need a step each."""
    calendar = model.calendar
    time = model.settings["time"]
    if calendar.is_closed(times).any():
        row = int(calendar.is_closed(times).argmax())
        raise ValueError(
            f"column {quote(time)}, {table.cells.index.name or 'row'} {table.cells.index[row]}: the model "
            f"has no step at {pd.Timestamp(times[row])}, since that time of week had no rows: leave it out, "
            "or fit again"
        )
    placed = pd.DataFrame({"series": series, "time": calendar.times(position)})
    if placed.duplicated().any():
        explain_repeats(pd.DataFrame({time: times}, table.cells.index), placed, time, [])
    is_by_month = calendar.monthly or calendar.quarter
    if not is_by_month and (moved := int((calendar.times(position) != times).sum())):
        notify(f"moved {count(moved, 'date')} of {quote(time)} to the nearest {calendar.step}")


def _with_zeros(model: DatedModel, rows: Rows, new: Rows) -> tuple[Rows, Rows]:
    """All rows and the new ones, with a zero at each absent step up to the last date of any."""
    every = Observations.of(rows._replace(weight=torch.ones_like(rows.weight)))
    first = every.last - every.spans + 1
    first[: len(model.last)] = torch.from_numpy(model.last + 1)
    counts = (new.position.max() + 1 - first).clamp(min=0)
    if counts.sum() > MAX_ROWS:
        raise ValueError(
            f"with a zero for each absent {model.calendar.step} there would be {int(counts.sum()):,} rows, "
            f"and the limit is {MAX_ROWS:,}"
        )
    series = torch.repeat_interleave(counts)
    position = torch.arange(len(series)) + (first - counts.cumsum(0) + counts)[series]
    is_absent = every.weight_at(series, position) == 0
    if not is_absent.any():
        return rows, new
    # A zero takes the predictors of the row before it.
    given = pd.DataFrame(every.predictors_at(series, position).numpy())
    X = torch.tensor(given.groupby(series.numpy()).ffill().to_numpy(float))
    X = X.where(~X.isnan(), every.predictors_at(series, first[series] - 1))
    usual_weight = rows.series.bincount(rows.weight) / rows.series.bincount()
    zeros = Rows(series, position, torch.zeros_like(position).double(), usual_weight[series], X)
    zeros = zeros.at(is_absent)
    notify(f"took {count(len(zeros.y), 'step')} ({model.calendar.step}) without a row as zero")
    return rows.followed_by(zeros), new.followed_by(zeros)


def _of_weight(rows: Rows) -> Rows:
    return rows.at(rows.weight > 0)


def _latest_steps(observations: Observations) -> Observations:
    if observations.spans.max() <= MAX_STEPS:
        return observations
    rows = observations.rows()
    return Observations.of(rows.at(rows.position > observations.last[rows.series] - MAX_STEPS))


def _how_they_fared(model: DatedModel, new: Rows) -> Update:
    """Of the forecasts that the model would have made for those of the rows that lie within its horizon."""
    fitted_end = model.end if model.update is None else model.update.fitted_end
    new = new.at((new.series < len(model.forecaster.size)) & (new.position <= model.end + model.horizon))
    if not len(new.y):
        return Update(fitted_end, 0, [], [])
    series, position, y, weight, X = (field.numpy() for field in new)
    forecasts = model.predict_steps(series, position, X[:, : len(model.encoding.terms)])
    levels = torch.tensor(model.levels, dtype=torch.float64)[:, None]
    losses = elementwise_loss(torch.from_numpy(y - forecasts), levels, model.settings["p"]).numpy()
    shares = shares_below(y, forecasts, weight, model.settings["p"])
    return Update(fitted_end, len(y), (losses @ weight / weight.sum()).tolist(), shares.tolist())


def _descriptions(model: DatedModel, table: Table, series: np.ndarray) -> dict[str, list]:
    """The model's, and then those of the new series."""
    is_new = series >= len(model.keys)
    if not is_new.any() or not model.descriptions:
        return model.descriptions
    names = list(model.descriptions)
    kinds: dict[str, Kind] = {name: "number" if name in model.numbered else "category" for name in names}
    values = table.values({find(name, table.names): kind for name, kind in kinds.items()}).set_axis(
        names, axis="columns"
    )
    new = descriptions_of(values[is_new], series[is_new], names)
    return {name: own + new[name] for name, own in model.descriptions.items()}
