import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jcvma_torch as jt
from jcvma_torch._cli.main import main
from jcvma_torch.baselines import fit_methods
from jcvma_torch.studies import backtest, compare

METHODS = ["JCVMA5", "JCVMA3", "JMA", "MAP", "SBIC", "EWA", "sample", "largest"]
STOCK_STUDY = Path(__file__).parents[2] / "scripts" / "stock_study.py"


def table(n=60, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4))
    return X, X @ [0.2, 1, 0, 0.5] + rng.normal(size=n)


def test_compare_is_a_loop_over_splits():
    X, y = table()
    result = compare(
        X, y, train_size=30, repeats=4, tau=0.3, p=2, order="pvalue", methods=["JCVMA5", "EWA"], seed=7
    )
    losses = []
    for repeat in range(4):
        train, test = np.split(np.random.default_rng([7, repeat]).permutation(60), [30])
        fit = jt.jcvma(X[train], y[train], tau=0.3, p=2, order="pvalue", smoothing=0, seed=7)
        singles = X[test] @ fit.candidate_coef.numpy().T + fit.candidate_intercept.numpy()
        residual = y[test] - np.array([fit.predict(X[test]).numpy(), singles.mean(1), singles[:, -1]])
        losses.append((np.abs(0.3 - (residual <= 0)) * residual**2).mean(1))
    fpe = np.mean(losses, 0)
    np.testing.assert_allclose(result.table["fpe"], fpe[:2])
    np.testing.assert_allclose(result.table["relative_fpe"], fpe[:2] / fpe[2])


def test_each_printed_row_marks_its_best_two():
    result = compare(*table(), train_size=[20, 0.5], repeats=5, tau=[0.5, 0.1], p=[1, 2])
    lines = str(result).splitlines()[3:]
    groups = result.table.groupby(["order", "p", "tau", "train_size"], sort=False)
    assert len(lines) == len(groups) == 16
    for line, ((order, _, _, size), rows) in zip(lines, groups, strict=True):
        best, second = np.sort(rows["relative_fpe"])[:2]
        assert f"{best:.3f} [1]" in line and f"{second:.3f} [2]" in line
        assert line.split()[0] == order and line.split()[3] == str(size)


@pytest.mark.parametrize("smoothing", [0, "auto"])
@pytest.mark.parametrize("expanding", [False, True])
def test_backtest_is_a_loop_over_windows(expanding, smoothing):
    X, y = table()
    options = {"methods": METHODS, "tau": 0.37, "order": "correlation", "smoothing": smoothing}
    forecasts = backtest(X, y, window=21, expanding=expanding, gap=2, refit_every=5, **options).forecasts
    assert forecasts["row"].tolist() == list(range(23, 60))
    np.testing.assert_array_equal(forecasts["actual"], y[23:])
    for end in range(21, 58, 5):
        train, test = slice(0 if expanding else end - 21, end), slice(end + 2, end + 7)
        for name, fit in fit_methods(X[train], y[train], **options).items():
            np.testing.assert_allclose(forecasts[name][end - 21 : end - 16], fit.predict(X[test]), atol=1e-5)


@pytest.mark.parametrize(("expanding", "gap"), [(False, 0), (True, 0), (False, 3)])
def test_the_backtest_never_sees_the_future(expanding, gap):
    (X, y), now = table(), 40
    X[[5, 22, now], 1] = np.nan
    later_X, later_y = X.copy(), y.copy()
    later_X[now - gap :], later_y[now - gap :] = (100 * part[now - gap :] for part in table(seed=1))
    later_X[now + 1 :] = later_X[now + 1 :, ::-1]  # other columns matter in the future
    later_X[now] = X[now]

    def forecast_now(X, y, **more):
        options = {"tau": [0.3, 0.9], "p": [1, 2], "order": ["correlation", "pvalue"], "methods": METHODS}
        forecasts = backtest(X, y, window=21, expanding=expanding, gap=gap, **options, **more).forecasts
        return forecasts.loc[forecasts["row"] == now, METHODS].to_numpy()

    np.testing.assert_array_equal(forecast_now(later_X, later_y), forecast_now(X, y))
    # The same check does catch the paper's ordering, and a change to the last row that is known.
    assert not np.allclose(forecast_now(later_X, later_y, order_on="all"), forecast_now(X, y, order_on="all"))
    later_y[now - gap - 1] += 50
    assert not np.allclose(forecast_now(later_X, later_y), forecast_now(X, y))


def test_whole_sample_ordering_is_one_fixed_order():
    X, y = table()
    order = np.argsort(-np.abs(np.corrcoef(X.T, y)[-1, :-1]))
    paper = compare(X, y, repeats=5, p=2, order="correlation", order_on="all").table
    np.testing.assert_allclose(paper["fpe"], compare(X[:, order], y, repeats=5, p=2, order=None).table["fpe"])


@pytest.mark.parametrize(
    ("kind", "candidates"),
    [("nested", [[], [0, 1], [0, 1, 2, 3]]), ("subsets", [[], [0, 1], [2, 3], [0, 1, 2, 3]])],
)
def test_grouped_columns_enter_together(kind, candidates):
    X, y = table(400)
    options = {"repeats": 3, "p": 2, "order": "correlation"}
    grouped = compare(X, y, candidates=kind, groups=["b", "b", "a", "a"], **options).table
    np.testing.assert_allclose(grouped["fpe"], compare(X, y, candidates=candidates, **options).table["fpe"])


@pytest.mark.parametrize("dtype", ["float64", "Float64"])
def test_a_gap_takes_the_training_median(dtype):
    X, y = table(31)
    X[[3, 30], 1] = np.nan
    filled = np.where(np.isnan(X), np.nanmedian(X[:30, 1]), X)
    X = pd.DataFrame(X, dtype=dtype)
    pd.testing.assert_frame_equal(
        backtest(X, y, window=30).forecasts, backtest(filled, y, window=30).forecasts
    )


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (compare, {"train_size": 60}, "train_size must be"),
        (compare, {"train_size": 4}, "at least 5 rows"),
        (compare, {"train_size": 20.5}, "train_size must be"),
        (compare, {"repeats": 0}, "repeats must be"),
        (compare, {"order": "size"}, "order must be"),
        (compare, {"candidates": "all"}, "candidates must be"),
        (compare, {"groups": [1]}, "one label for each"),
        (compare, {"device": "abacus"}, "device must be"),
        (backtest, {"window": 50, "gap": 10}, "window must be"),
        (backtest, {"window": 20, "gap": -1}, "gap must be"),
        (backtest, {"window": []}, "one value or more"),
    ],
)
def test_bad_options_are_refused(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(*table(), **options)


def test_the_backtest_command_fills_gaps_from_the_past_and_spares_its_input(tmp_path, capsys):
    X, y = table()
    X[[4, 45], 1] = np.nan
    source, rows, out = (str(tmp_path / name) for name in ("t.csv", "rows.csv", "out.csv"))
    pd.DataFrame(X, columns=list("abcd")).assign(y=y).to_csv(source, index=False)
    command = ["backtest", source, "--target", "y", "--window", "30", "--tau", "0.8", "--p", "2"]
    assert main([*command, "--out", source]) != 0
    assert main([*command, "--forecasts", rows, "--out", out]) == 0
    expected = backtest(X, y, window=30, tau=0.8, p=2)
    assert str(expected) in capsys.readouterr().out
    np.testing.assert_allclose(pd.read_csv(rows)["JCVMA5"], expected.forecasts["JCVMA5"])
    np.testing.assert_allclose(pd.read_csv(out)["relative_fpe_se"], expected.table["relative_fpe_se"])
    assert pd.read_csv(rows)["row"][0] == 32  # the line of the file


def test_compare_runs_on_the_bike_table(data_folder, tmp_path):
    command = ["compare", str(data_folder / "bike_day.csv"), "--target", "cnt", "--tau", "0.95"]
    command += ["--drop", "casual", "registered", "instant", "--categorical", "season"]
    assert main([*command, "--train-size", "50", "--repeats", "40", "--out", str(tmp_path / "t.csv")]) == 0
    result = pd.read_csv(tmp_path / "t.csv")
    assert set(result["order"]) == {"correlation", "pvalue"}
    assert (result.loc[result["method"] == "JCVMA5", "relative_fpe"] < 0.9).all()


def test_the_stock_predictors_are_known_a_month_before_their_target(data_folder):
    X, y = runpy.run_path(str(STOCK_STUDY))["load"](data_folder / "PredictorData2022.xlsx")
    raw = pd.read_csv(data_folder / "PredictorData2022_monthly.csv", thousands=",", index_col="yyyymm")
    assert X.shape == (732, 14)
    assert y[198709] == pytest.approx(raw["CRSP_SPvw"][198710] - raw["Rfree"][198710], abs=1e-4)
    trailing = raw.loc[198701:198710, "E12"].mean() / raw["Index"][198710]
    assert X["smoothed_earnings_price"][198710] == pytest.approx(trailing, rel=1e-3)
    result = backtest(X, y, window=60, tau=0.05, p=[1, 2], refit_every=12).table
    assert (result.loc[result["method"] == "JCVMA5", "relative_fpe"] < 0.9).all()


def test_rows_out_of_time_order_are_noticed_and_can_be_sorted(tmp_path, capsys):
    X, y = table()
    days = pd.date_range("2024-01-01", periods=60)
    with pytest.raises(ValueError, match="oldest to newest"):
        backtest(X, pd.Series(y, days[::-1]), window=30)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(y=y, day=days.strftime("%d/%m/%Y"))

    def run(rows, *flags):
        rows.to_csv(tmp_path / "t.csv", index=False)
        assert main(["backtest", str(tmp_path / "t.csv"), "--target", "y", "--window", "30", *flags]) == 0
        return capsys.readouterr()

    forwards, backwards = run(frame), run(frame[::-1])
    assert "--time" in backwards.err and "--time" not in forwards.err
    assert run(frame[::-1], "--time", "day").out == forwards.out != backwards.out


def test_one_warning_names_the_columns_that_some_windows_could_not_use():
    X, y = table()
    frame = pd.DataFrame(X, columns=list("abcd")).assign(late=np.arange(60) > 40)
    with pytest.warns(jt.RankWarning, match="rows: 'late'$") as caught:
        backtest(frame, y, window=[20, 30], p=[1, 2])
    assert len(caught) == 1


def test_the_naive_baseline_repeats_the_last_season_that_was_known():
    dates = pd.date_range("2020", periods=60, freq="MS").delete(30)
    y = pd.Series(np.random.default_rng(0).normal(size=59), dates)
    X = np.arange(59.0)[:, None]
    result = backtest(X, y, window=45, methods=["sample", "naive"])
    assert result.table["method"].tolist() == ["sample", "naive"]
    expected = y[dates[45:] - pd.DateOffset(years=1)].to_numpy()
    np.testing.assert_array_equal(result.forecasts["naive"], expected)
    assert result.table["fpe"].iloc[1] == pytest.approx(np.abs(y.iloc[45:] - expected).mean() / 2)

    undated = backtest(X, y.to_numpy(), window=45, gap=2, refit_every=6, methods="naive")
    np.testing.assert_array_equal(undated.forecasts["naive"], y.iloc[[44, 50]].repeat(6))
    with pytest.raises(ValueError, match="one row for each date"):
        backtest(X, y.to_numpy(), window=45, methods="naive", time=dates[np.arange(59) // 2])
