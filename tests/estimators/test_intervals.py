"""`conf_int` against closed forms, a bootstrap by hand, and coverage."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GroupKFold

import jcvma_torch as jt
from jcvma_torch._cli.main import main
from jcvma_torch._estimators.intervals import refits
from jcvma_torch._estimators.intervals.resampling import Resampling
from jcvma_torch._solvers import problem

from ..helpers import both_losses, ignore_rank, simulated

quietly = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")


def sandwich(X, y, groups):
    """Least squares' standard errors, robust to clusters (Liang and Zeger, 1986)."""
    design = np.column_stack([np.ones(len(y)), X])
    bread = np.linalg.inv(design.T @ design)
    residual = y - design @ bread @ design.T @ y
    scores = pd.DataFrame(design * residual[:, None]).groupby(groups).sum().to_numpy()
    return np.sqrt(np.diag(bread @ scores.T @ scores @ bread))


@pytest.mark.parametrize("clustered", [False, True])
def test_standard_errors_of_least_squares_are_the_sandwichs(clustered):
    X, y = simulated(600, 2)
    groups = np.arange(600) % (100 if clustered else 600)
    y = y + clustered * 2 * np.random.default_rng(1).normal(size=600)[groups]
    model = jt.JCVMARegressor(p=2, candidates=[[0, 1]]).fit(X, y)
    table = model.conf_int(X, y, draws=3999, groups=groups if clustered else None)
    assert list(table) == ["term", "tau", "coef", "std_error", "low", "high"]
    assert table["term"].tolist() == ["(intercept)", "x0", "x1"]
    np.testing.assert_allclose(table["coef"], [model.intercept_, *model.coef_])
    np.testing.assert_allclose(table["std_error"], sandwich(X, y, groups), rtol=0.05)
    np.testing.assert_allclose(table["high"] - table["low"], 2 * 1.96 * table["std_error"], rtol=0.06)


def test_a_median_has_the_interval_of_its_order_statistics():
    y = np.random.default_rng(0).normal(size=401)
    X = np.ones((401, 1))
    model = jt.JCVMARegressor(candidates=[[]], smoothing=0).fit(X, y)
    low, high = model.conf_int(X, y, draws=4999, level=0.9).loc[0, ["low", "high"]]
    ranks = stats.binom.ppf([0.05, 0.95], 401, 0.5)
    np.testing.assert_allclose(np.searchsorted(np.sort(y), [low, high]), ranks, atol=2)


@both_losses
@ignore_rank
@quietly
@pytest.mark.parametrize(
    "options",
    [
        {"order_on": "all"},
        {"order_on": "train"},
        {"candidates": "subsets", "bagging": 4},
        {"candidates": "lasso"},
    ],
    ids=["all", "train", "subsets", "lasso"],
)
def test_each_draw_is_the_whole_fit_with_copies_in_one_fold(p, options, monkeypatch):
    X, y = simulated(60, 4)
    weight = 1.0 + np.arange(60) % 2
    seen = []
    fit_draws = refits._fit_draws

    def watched(data, given, folds):
        seen.append((data.weight.numpy(), folds, fit_draws(data, given, folds)))
        return seen[-1][-1]

    monkeypatch.setattr(refits, "_fit_draws", watched)
    model = jt.JCVMARegressor(tau=[0.3, 0.6], p=p, always=3, **options).fit(X, y, weight)
    model.conf_int(X, y, draws=3, sample_weight=weight)
    ((drawn, folds, coef),) = seen
    assert (drawn / weight).sum(1).tolist() == [60] * 3 and (folds[0] != folds[1]).any()
    order = {} if "candidates" in options else {"order": "correlation"}
    fit = jt.jcvma(
        X, y, [0.3, 0.6], p, always=[3], folds=folds[2], sample_weight=drawn[2], **options, **order
    )
    np.testing.assert_allclose(coef[2], np.column_stack([fit.intercept, fit.coef]), rtol=1e-7, atol=1e-9)
    assert np.ptp(np.bincount(folds[2][drawn[2] > 0])) <= 1


@quietly
def test_it_is_seeded_and_does_not_depend_on_the_chunks(shops, monkeypatch, tmp_path):
    X, y = shops
    model = jt.JCVMARegressor(tau=[0.25, 0.75], always="price").fit(X, y)
    table = model.conf_int(X, y, draws=40)
    assert table["term"].tolist() == 2 * ["(intercept)", *model.term_names_]
    assert table["tau"].tolist() == [0.25] * 5 + [0.75] * 5
    model.save(tmp_path / "model.json")
    monkeypatch.setattr(refits, "chunk_size", lambda *given, **more: 6)
    loaded = jt.JCVMARegressor.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.conf_int(X[["price", "region", "noise"]], y, draws=40), table)
    assert not model.set_params(random_state=1).fit(X, y).conf_int(X, y, draws=40).equals(table)


@pytest.mark.parametrize("block", [2, 7, 15])
def test_runs_are_of_neighbours_and_draw_every_row_alike(block):
    counts = Resampling(np.arange(31), "run", block).draw(np.random.default_rng(0), 4000)
    assert (counts.sum(1) == 31).all()
    np.testing.assert_allclose(counts.mean(0), 1, atol=0.08)
    together = [np.corrcoef(counts[:, 0], counts[:, lag])[0, 1] for lag in (1, block)]
    assert together[0] > 0.4 and together[1] < 0.05


@quietly
def test_intervals_for_an_always_column_cover():
    covered = []
    for seed in range(60):
        X, y = simulated(80, 3, seed)
        table = jt.JCVMARegressor(p=2, always=1).fit(X, y).conf_int(X, y, draws=99, level=0.8)
        covered.append(table["low"][2] <= 0.5 <= table["high"][2])
    assert 0.65 < np.mean(covered) < 0.93


def test_rows_in_time_order_are_drawn_in_runs_or_get_a_warning():
    sums = pd.DataFrame(np.random.default_rng(0).normal(size=(608, 2))).rolling(8).sum().to_numpy()[8:]
    X, y = sums[:, :1], sums[:, 1]
    model = jt.JCVMARegressor(p=2, always=0, cv=jt.BlockedFolds(gap=8)).fit(X, y)
    with warnings.catch_warnings(action="error"):
        by_runs = model.conf_int(X, y, draws=199)
    with pytest.warns(jt.TableWarning, match="block= or groups="):
        by_rows = model.set_params(cv=5).conf_int(X, y, draws=199)
    assert (by_runs["std_error"] > 1.7 * by_rows["std_error"]).all()


@pytest.mark.parametrize("rare", ["zebra", "baseline"])
def test_draws_that_lack_a_category_are_counted_and_say_nothing_of_it(rare):
    X, y = simulated(120, 1)
    kind = np.where(np.arange(120) < 2, "zebra", "horse")
    groups = None
    if rare == "baseline":  # the commonest category is one cluster
        groups = np.maximum(np.arange(120), 69)
        kind = np.where(groups == 69, "horse", "zebra")
    table = pd.DataFrame({"x": X[:, 0], "kind": kind})
    y = y + 50 * (kind == "zebra")
    model = jt.JCVMARegressor(p=2, always=["x", "kind"]).fit(table, y)
    with pytest.warns(jt.TableWarning, match=r"of 499 draws, some lack a category.*'kind' in \d+"):
        found = model.conf_int(table, y, groups=groups)
    expected = 499 * np.exp(-2 if rare == "zebra" else -1)
    assert found.attrs["lacking"]["kind"] == pytest.approx(expected, rel=0.3)
    assert found["low"][2] > 45 and found["high"][0] < 3


def test_draws_that_do_not_converge_are_counted(monkeypatch):
    X, y = simulated(80, 3)
    model = jt.JCVMARegressor(tau=0.8, p=2, smoothing=0, candidates=[[0, 1, 2]]).fit(X, y)
    monkeypatch.setattr(problem, "iteration_limit", lambda unknowns: 4)
    with pytest.warns(jt.ConvergenceWarning, match=r"\d+ of 499 draws did not converge") as caught:
        table = model.conf_int(X, y)
    assert len(caught) == 1 and 0 < table.attrs["failed"] < 499 and table.notna().all(axis=None)


@pytest.mark.filterwarnings("ignore::jcvma_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    ("tau", "options", "message"),
    [
        (0.5, {"draws": 99}, "99 draws are too few for 0.95 intervals.* at least 199"),
        (0.5, {"level": 0.99}, "499 draws are too few for 0.99 intervals.* at least 999"),
        (0.5, {"groups": np.arange(100) % 8}, "8 clusters are too few.* about 20"),
        (0.5, {"groups": np.arange(100) % 2}, "2 clusters are too few"),
        (0.5, {"block": 25}, "4 runs are too few"),
        (0.02, {}, "fewer than 10 rows lie beyond the level 0.02"),
    ],
)
def test_too_little_for_the_level_gets_a_warning(tau, options, message):
    X, y = simulated(100, 2)
    with pytest.warns(jt.TableWarning, match=message):
        jt.JCVMARegressor(tau=tau, p=2).fit(X, y).conf_int(X, y, **options)


def test_enough_gets_no_warning_and_a_splitter_keeps_its_folds():
    X, y = simulated(100, 2)
    groups = np.arange(100) % 20
    model = jt.JCVMARegressor(p=2, cv=GroupKFold(3), fit_intercept=False).fit(X, y, groups=groups)
    with warnings.catch_warnings(action="error"):
        assert model.conf_int(X, y, draws=199, groups=groups)["term"].tolist() == ["x0", "x1"]


@quietly
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: {"X": X.drop(columns="price")}, "no column 'price'"),
        (lambda X, y: {"X": X.assign(price=2 * X["price"])}, "the column 'price' has other values"),
        (lambda X, y: {"X": X.replace({"west": "east"})}, "the column 'region' has other values"),
        (lambda X, y: {"X": X[:50], "y": y[:50]}, "there were 90, and here are 50"),
        (lambda X, y: {"y": y + 1}, "y or sample_weight has other values"),
        (lambda X, y: {"sample_weight": 0 * y + 2}, "the same sample_weight"),
        (lambda X, y: {"level": 95}, "level must be between 0 and 1"),
        (lambda X, y: {"draws": 1}, "draws must be a whole number of at least 2"),
        (lambda X, y: {"groups": [1, 2]}, "a label for each of the 90 rows"),
        (lambda X, y: {"groups": 0 * y}, "at least 2 clusters"),
        (lambda X, y: {"block": 46}, "at most half of the 90 rows"),
        (lambda X, y: {"block": 3, "groups": y}, "not both"),
    ],
)
def test_other_rows_and_bad_arguments_are_refused(shops, change, message):
    X, y = shops
    model = jt.JCVMARegressor().fit(X, y)
    with pytest.raises(ValueError, match=message):
        model.conf_int(**{"X": X, "y": y} | change(X, y))


@quietly
def test_the_picture_has_a_band_for_each_term(shops):
    X, y = shops
    table = jt.JCVMARegressor(tau=[0.75, 0.25, 0.5]).fit(X, y).conf_int(X, y, draws=30)
    (ax,) = jt.plots.coefficients(table, "price").axes
    own = table[table["term"] == "price"].sort_values("tau")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), own[["tau", "coef"]])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*own["low"], *own["high"]}
    many = pd.concat([table.assign(term=table["term"] + str(copy)) for copy in range(4)])
    assert len(jt.plots.coefficients(many).axes) == 12
    with pytest.raises(ValueError, match="no term 'prize'"):
        jt.plots.coefficients(table, "prize")


@quietly
def test_the_command_prints_reports_and_writes_them(shops, tmp_path, capsys):
    X, y = shops
    X = X.rename(columns={"noise": "<b>noise"})
    firm = np.arange(90) % 30
    X.assign(sales=y, firm=firm).to_csv(tmp_path / "t.csv", index=False)
    command = ["fit", str(tmp_path / "t.csv"), "--target", "sales", "--always", "price", "--p", "2"]
    asked = [*command, "--intervals", "--cluster", "firm"]
    assert main([*asked, "--json"]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["intervals"])
    labels = firm.astype(str)
    model = jt.JCVMARegressor(p=2, always="price").fit(X, y, groups=labels)
    pd.testing.assert_frame_equal(found, model.conf_int(X, y, groups=labels))
    assert main([*asked, "--report", str(tmp_path / "page.html")]) == 0
    assert "95% intervals at level 0.5" in capsys.readouterr().out
    page = (tmp_path / "page.html").read_text().partition("How sure")[2]
    assert "&lt;b&gt;noise" in page and "<b>" not in page and f"{found['low'].iloc[-1]:.4g}" in page
    assert main([*command, "--cluster", "firm"]) == main([*command, "--intervals", "--ensemble"]) == 1
