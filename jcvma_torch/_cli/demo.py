"""`jcvma demo`: the method on scikit-learn's diabetes data, and then a bakery's forecast and order."""

import argparse

_TAU = 0.9
_SPLITS, _TRAINING_ROWS = 200, 100
# What the data's short names stand for, by scikit-learn's description.
_MEASUREMENTS = {"bp": "pressure", "s1": "cholesterol", "s2": "LDL", "s3": "HDL", "s4": "HDL ratio"}
_MEASUREMENTS |= {"s5": "triglycerides", "s6": "sugar"}
_DAYS = 210
# Each item's usual sales in a day, and the costs of a unit too few and of a unit too many.
_ITEMS = [("rolls", 120, 0.45, 0.05), ("rye bread", 30, 2.0, 1.0), ("cream cake", 4, 3.0, 9.0)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="seeds the splits (default: 0)")


def run(args: argparse.Namespace) -> None:
    import numpy as np
    from sklearn.datasets import load_diabetes

    from .._api.functions import jcvma, regress
    from .._core.loss import flexible_loss
    from .._estimators.regressor import JCVMARegressor

    frame, target = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    frame = frame.rename(columns=_MEASUREMENTS)
    print(
        f"Diabetes progression after a year in {len(frame)} patients (Efron et al. 2004).\n"
        f"Predicting too low costs nine times as much as predicting too high, so tau = {_TAU}.\n",
        flush=True,
    )
    regressor = JCVMARegressor(tau=_TAU, random_state=args.seed).fit(frame, target.rename("progression"))
    print(regressor.summary(), end="\n\n", flush=True)

    X, y = frame.to_numpy(), target.to_numpy()
    rows = np.random.default_rng(args.seed).permuted(np.tile(np.arange(len(y)), (_SPLITS, 1)), axis=1)
    train, test = rows[:, :_TRAINING_ROWS], rows[:, _TRAINING_ROWS:]
    fits = {
        "JCVMA": jcvma(X[train], y[train], tau=_TAU, order="correlation", seed=args.seed),
        "largest model": regress(X[train], y[train], tau=_TAU),
        "least squares": regress(X[train], y[train], tau=0.5, p=2, smoothing=0),
    }
    losses = {
        name: flexible_loss(y[test] - fit.predict(X[test]).numpy(), _TAU).mean(-1).numpy()
        for name, fit in fits.items()
    }
    print(f"Held-out loss over {_SPLITS} random splits, each with {_TRAINING_ROWS} rows to fit")
    ours = losses["JCVMA"]
    for name, loss in losses.items():
        versus = f"{loss.mean() / ours.mean() - 1:+7.1%}, worse than JCVMA in {(loss > ours).sum()} splits"
        print(f"  {name:<14}{loss.mean():7.2f}  {'' if loss is ours else versus}".rstrip())

    _order_for_a_bakery(args.seed)


def _order_for_a_bakery(seed: int) -> None:
    import numpy as np
    import pandas as pd

    from .._estimators.forecaster import JCVMAForecaster

    items = pd.DataFrame(_ITEMS, columns=["item", "usual", "too few", "too many"])
    sales = items.merge(pd.DataFrame({"date": pd.date_range("2025-01-06", periods=_DAYS)}), how="cross")
    busy = np.where(sales["date"].dt.day_name() == "Saturday", 1.6, 1)
    units = np.random.default_rng(seed).poisson(sales["usual"] * busy)
    model = JCVMAForecaster("all", time="date", series="item").fit(sales[["item", "date"]], units)

    print(f"\nNow a forecast, from {_DAYS} days of a made-up bakery's sales. Rolls in the coming week:\n")
    week = model.forecast(7, items[["item"]][:1], tau=[0.1, 0.5, 0.9]).iloc[:, 1:]
    week.columns = ["day", "quiet (0.1)", "likely (0.5)", "busy (0.9)"]
    print(week.assign(day=week["day"].dt.strftime("%a %d %b")).to_string(index=False, float_format="%.0f"))

    print("\nThe week's order. The more a unit too few costs beside a unit too many, the higher the level:\n")
    items["level"] = items["too few"] / (items["too few"] + items["too many"])
    for place, level in enumerate(items["level"]):
        totals = model.forecast(7, items[["item"]].loc[[place]], tau=[0.5, level], total=True)
        items.loc[place, ["likely sales", "order"]] = totals.iloc[0, -2:].to_numpy(float).round()
    items = items.drop(columns="usual").astype({"likely sales": int, "order": int})
    print(items.to_string(index=False, float_format="%.2f"))
    print("\nOn a table of your own: jcvma fit FILE --target COLUMN --cost-under 9 --cost-over 1 --ensemble")
    print("On receipts: jcvma fit FILE --target UNITS --time DATE --series ITEM --step day --tau all")
