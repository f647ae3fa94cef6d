"""The linear average on tables with many columns, or with groups."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold

import jcvma_torch as jt
from jcvma_torch._cli.main import main


def notes(fit, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("n", "K", "candidates"), [(99, 1107, "auto"), (35, 1001, "lasso"), (50, 1400, "ridge")]
)
def test_more_than_a_thousand_columns_need_a_set_and_are_told_so(n, K, candidates):
    X = np.random.default_rng(K).normal(size=(n, K))
    y = 3 * X[:, 17] + X[:, 0] / 10
    with pytest.raises(ValueError, match='candidates="auto"') as refusal:
        jt.JCVMARegressor().fit(X, y)
    assert "alone has" not in str(refusal.value)
    model = jt.JCVMARegressor(candidates=candidates).fit(X, y)
    assert model.coef_.shape == (K,) and model.coef_.argmax() == 17


@pytest.mark.parametrize(("n", "K"), [(49, 10), (120, 124), (14, 3)])
def test_few_rows_for_each_term_get_a_note(n, K):
    random = np.random.default_rng(n)
    X, y = random.normal(size=(5 * K, K)), random.normal(size=5 * K)
    assert 'candidates="auto"' in notes(jt.JCVMARegressor().fit, X[:n], y[:n])
    assert "auto" not in notes(jt.JCVMARegressor(candidates="ridge").fit, X[:n], y[:n])
    assert "auto" not in notes(jt.JCVMARegressor(p=2).fit, X, y)


def test_a_set_gives_a_model_in_the_tables_own_columns_which_is_explained_and_saved(shops, tmp_path):
    X, y = shops
    model = jt.JCVMARegressor(tau=[0.2, 0.8], candidates="auto", always="region").fit(X, y)
    slopes = dict(zip(model.term_names_, model.coef_.mean(0), strict=True))
    assert slopes["price"] == pytest.approx(-4, abs=0.2) and slopes["region=south"] == pytest.approx(
        9, abs=0.7
    )
    summary = model.summary()
    assert list(summary.family_weights.index) == [
        "components",
        "targeted components",
        "ridge",
        "lasso",
        "refitted lasso",
        "stepwise",
    ]
    np.testing.assert_allclose(summary.family_weights.sum(), 1)
    assert "Weight of each kind of candidate" in str(summary)
    assert len(set(model.candidates_)) == model.weights_.shape[1]
    model.save(tmp_path / "model.json")
    loaded = jt.JCVMARegressor.load(tmp_path / "model.json")
    assert str(loaded.summary()) == str(summary) and loaded.candidates == "auto"
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    assert "lasso" in [label.get_text() for label in jt.plots.cv_loss(loaded).get_xticklabels()]


@pytest.mark.parametrize("seed", range(4))
def test_categories_that_the_groups_hide_from_every_fold_get_a_warning(seed):
    random = np.random.default_rng(seed)
    count, size = [(60, 5), (25, 8), (12, 20), (40, 3)][seed]
    group = random.permutation(np.repeat(np.arange(count), size))
    effect = random.normal(size=count)[group]
    X = pd.DataFrame({"x": effect + random.normal(size=len(group)), "firm": group})
    y = X["x"] + effect + random.normal(size=len(group))
    model = jt.JCVMARegressor(categorical="firm", always="x", cv=[5, GroupKFold(4)][seed % 2])
    said = notes(model.fit, X, y, groups=group // (1 + seed // 2))
    assert all(words in said for words in ("whole groups", "categories of 'firm'", "always="))
    assert "whole groups" not in notes(model.fit, X, y, groups=np.arange(len(y)) % 11)
    assert "whole groups" not in notes(model.set_params(always=["x", "firm"]).fit, X, y, groups=group)
    assert model.coef_[0] == pytest.approx(1, abs=0.3)


def test_the_command_fits_monthly_indicators_and_reports_the_kinds(data_folder, tmp_path, capsys):
    table = pd.read_csv(data_folder / "fred_md.csv.gz")
    growth = 100 * table["log_production"].diff(12).shift(-12)
    table = table.drop(columns=table.columns[1:4]).assign(growth=growth)[480:600]
    table.to_csv(tmp_path / "months.csv", index=False)
    command = ["fit", str(tmp_path / "months.csv"), "--target", "growth", "--tau", "0.1", "0.9", "--json"]
    assert main(command) == 0
    said = " ".join(json.loads(capsys.readouterr().out)["notes"])
    assert "--gap" in said and "--candidates auto" in said
    assert (
        main([*command, "--candidates", "auto", "--gap", "12", "--report", str(tmp_path / "page.html")]) == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert "--gap" not in " ".join(result["notes"]) and len(result["coefficients"]) == 123
    np.testing.assert_allclose(np.sum(list(result["family_weights"].values()), 0), 1)
    assert "targeted components" in (tmp_path / "page.html").read_text()
