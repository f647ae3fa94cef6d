"""Trees as arrays, against scikit-learn's own; and the families that grow them, on few and on many rows."""

import numpy as np
import pytest
import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.tree import ExtraTreeRegressor
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._models.ensemble import trees, trial, weighing
from jcvma_torch._models.ensemble.families import boosted, forest

from .. import oracles

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
both_walks = pytest.mark.parametrize("many_walks", [0, 10**9], ids=["compiled", "tensors"])


def steps(n, seed=0):
    """Columns with gaps and a code, a target of steps, and its true middle."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, 4)).astype(np.float32)
    X[:, 3], is_gap = rng.integers(30, size=n), rng.random(n) < 0.2
    middle = 3 * (X[:, 0] > 0.37) * (X[:, 1] > 0.6) + 2 * is_gap * (X[:, 3] % 2)
    X[is_gap, 2] = np.nan
    return X, middle + 0.2 * rng.normal(size=n), middle


@both_walks
def test_a_random_tree_forecasts_what_scikit_learn_does(monkeypatch, many_walks):
    monkeypatch.setattr(trees, "MANY_WALKS", many_walks)
    (X, y, _), new = steps(500), np.nan_to_num(steps(900)[0])
    grown = [ExtraTreeRegressor(random_state=seed).fit(np.nan_to_num(X), y) for seed in range(3)]
    arrays = trees.Trees.of([forest._tree(each.tree_, np.arange(4)) for each in grown])
    assert_close(
        arrays(torch.tensor(new)), torch.tensor(np.array([each.predict(new) for each in grown])).float()
    )


@both_walks
def test_boosted_trees_forecast_what_scikit_learn_does_from_the_bins(monkeypatch, many_walks):
    monkeypatch.setattr(trees, "MANY_WALKS", many_walks)
    X, y = np.nan_to_num(steps(900)[0]), steps(900)[1]
    bins, edges = boosted._binned(X)
    model = HistGradientBoostingRegressor(max_iter=9).fit(bins[:300], y[:300])
    arrays = trees.Trees.of(
        [boosted._tree(each.nodes, np.arange(4), edges, 1) for (each,) in model._predictors]
    )
    np.testing.assert_allclose(
        arrays(torch.tensor(X)).sum(0) + y[:300].mean(), model.predict(bins), atol=1e-5
    )


@pytest.mark.parametrize(("family", "p", "cv"), [("boosted", 1, 5), ("forest", 1, 8), ("forest", 2, 5)])
def test_trees_find_steps_gaps_and_categories(family, p, cv, tmp_path):
    model, (X, _, middle) = jt.JCVMAEnsemble(p=p, members=family, categorical=[3], cv=cv), steps(2000, seed=1)
    assert np.abs(model.fit(*steps(1500)[:2]).predict(X) - middle).mean() < 0.15
    model.save(path := tmp_path / "model.json")
    assert np.array_equal(jt.JCVMAEnsemble.load(path).predict(X), model.predict(X))


def test_a_head_with_trees_exports():
    X, y = torch.tensor(np.nan_to_num(steps(200)[0])), torch.tensor(steps(200)[1])
    head = jt.EnsembleHead([0.2, 0.8], members=["boosted", "forest"], folds=2)
    head.fit(X, y)
    program = torch.export.export(head, (X[:5],), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    assert_close(program.module()(X), head(X))


def test_on_many_rows_a_family_must_earn_its_place(monkeypatch):
    monkeypatch.setattr(trial, "MANY_ROWS", 1000)
    X = np.random.default_rng(0).uniform(size=(4000, 3))
    noise = 0.1 * np.random.default_rng(1).normal(size=4000)
    straight, wavy = (
        jt.EnsembleHead().fit(X, y + noise).families for y in (X[:, 0], np.sin(9 * X[:, 0] * X[:, 1]))
    )
    assert not {"kernel", "rough", "forest"} & set(straight) and {"kernel", "rough"} & set(wavy)
    assert "forest" in jt.EnsembleHead(members=["ridge", "forest"]).fit(X, X[:, 0] + noise).families


def test_rows_beyond_those_that_set_the_weights_are_held_out_too(monkeypatch):
    monkeypatch.setattr(weighing, "WEIGHED_ROWS", 300)
    X, y, _ = steps(1200)
    model, (new, truth, _) = jt.JCVMAEnsemble(members=["ridge", "forest"]).fit(X, y), steps(3000, seed=1)
    assert model.cv_loss_ == pytest.approx(oracles.loss(y - model.oof_prediction_, 0.5, 1))
    assert model.cv_loss_ == pytest.approx(oracles.loss(truth - model.predict(new), 0.5, 1), rel=0.2)


@pytest.mark.parametrize("change", ["renamed", "rescaled"])
def test_trees_in_a_changed_private_layout_are_left_out_with_a_warning(monkeypatch, change):
    read = boosted._tree

    def misread(nodes, *others):
        return read(nodes[["value"]], *others) if change == "renamed" else read(nodes, *others[:-1], 1.0)

    monkeypatch.setattr(boosted, "_tree", misread)
    with pytest.warns(RuntimeWarning, match="boosted trees of scikit-learn .* cannot be read"):
        fit = jt.EnsembleHead(members=["ridge", "boosted"]).fit(np.nan_to_num(steps(200)[0]), steps(200)[1])
    assert set(fit.families) == {"ridge"}
