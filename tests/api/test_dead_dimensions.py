"""An embedding's dead dimensions are left out, and a table's columns in tiny units are not."""

import warnings

import numpy as np
import pytest
import torch

import jcvma_torch as jt
from jcvma_torch._core.noise import dead_columns

DEAD = [3, 17, 30]


def embedding(rows, seed=0):
    """40 dimensions and a target. The dead ones have the sizes of those of all-MiniLM-L6-v2."""
    generator = torch.Generator().manual_seed(seed)
    X = 0.05 * torch.randn(rows, 40, generator=generator)
    y = 10 * X[:, :20].sum(1) + torch.randn(rows, generator=generator)
    X[:, DEAD] *= torch.tensor([4e-32, 5e-32, 1e-7])
    X[:, DEAD[-1]] -= 2e-8
    return X, y


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_the_dead_dimensions_are_found_in_any_precision(dtype):
    assert dead_columns(embedding(50)[0].to(dtype)).nonzero()[:, 0].tolist() == DEAD


def test_rows_of_weight_zero_are_no_evidence():
    X, weight = embedding(50)[0], torch.ones(50)
    X[0], X[1], weight[:2] = torch.nan, 1.0, 0
    assert dead_columns(X, weight).nonzero()[:, 0].tolist() == DEAD


def tables():
    normal = torch.randn(80, 60, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    tiny = 1e-30 * normal[:, :1]
    return {
        "narrow": torch.cat([tiny, normal[:, 1:12]], 1),
        "many units": normal * torch.logspace(-15, 15, 60, dtype=torch.float64),
        "two units": torch.cat([1e-30 * normal[:, :30], normal[:, 30:]], 1).flip(1),
        "dummies": torch.cat([tiny, (normal[:, 1:] > 0).double()], 1),
        "a ratio among sums of money": torch.cat([0.01 * normal[:, :1], 1e9 * normal[:, 1:]], 1),
        "all tiny": 1e-30 * normal,
    }


@pytest.mark.parametrize("name", tables())
def test_no_column_of_a_table_is_dead(name):
    assert not dead_columns(tables()[name]).any()


def fitted_with_one_warning(fit, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(*arguments, **options)
    assert len(caught) == 1 and "3 dead dimensions" in str(caught[0].message)
    return result, str(caught[0].message)


@pytest.mark.parametrize("options", [{}, {"order": "correlation", "order_on": "train"}, {"penalty": 0.01}])
def test_the_head_is_the_one_without_the_dead_dimensions(options):
    (X, y), new, head = embedding(300), embedding(50, seed=1)[0], jt.JCVMA(0.8, 2, **options)
    _, message = fitted_with_one_warning(head.fit, X, y)
    assert ": 3, 17, 30." in message and not head.coef[DEAD].any()
    live = [column for column in range(40) if column not in DEAD]
    expected = jt.jcvma(X[:, live], y, 0.8, 2, **options).predict(new[:, live])
    torch.testing.assert_close(head(new + 1e-6 * torch.randn_like(new)), expected, atol=1e-3, rtol=0)
    torch.testing.assert_close(head.half()(new.half()).float(), expected, atol=0.02, rtol=0)


def test_gradients_survive_clipping():
    X, y = embedding(200)
    loss, _ = fitted_with_one_warning(jt.JCVCriterion(), X.requires_grad_(), y)
    loss.backward()
    before = X.grad.clone()
    torch.nn.utils.clip_grad_norm_([X], 10.0)
    assert torch.equal(X.grad, before) and before.any() and not before[:, DEAD].any()


def test_each_batch_item_has_dead_dimensions_of_its_own():
    X, y = embedding(100)
    fit, _ = fitted_with_one_warning(jt.regress, torch.stack([X, torch.randn(100, 40)]), y)
    assert (fit.coef == 0).nonzero().tolist() == [[0, column] for column in DEAD]


@pytest.mark.filterwarnings("ignore::jcvma_torch.RankWarning")
def test_a_column_of_ones_still_serves_as_the_intercept():
    X, y = embedding(100)
    ones = jt.regress(torch.cat([torch.ones(100, 1), X], 1), y + 5, p=2, intercept=False)
    assert ones.coef[0].item() == pytest.approx(jt.regress(X, y + 5, p=2).intercept.item(), rel=1e-5)


def test_units_that_differ_by_1e30_change_no_prediction():
    X = torch.randn(150, 30, dtype=torch.float64, generator=torch.Generator().manual_seed(2))
    y, units = X[:, 0] + X[:, 1:].sum(1) ** 2 / 30, torch.logspace(-15, 15, 30, dtype=torch.float64)
    torch.testing.assert_close(jt.jcvma(X * units, y).predict(X * units), jt.jcvma(X, y).predict(X))


def test_the_regressor_names_them_once_and_then_ignores_them():
    (X, y), new = embedding(300), embedding(50, seed=1)[0].numpy()
    model, message = fitted_with_one_warning(jt.JCVMARegressor().fit, X.numpy(), y.numpy())
    assert "'x17'" in message
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(model.predict(new + np.float32(1e-6)), model.predict(new), atol=1e-3)


def test_real_sentence_embeddings(data_folder):
    data = np.load(data_folder / "features" / "emobank.npz")
    X, y, head = torch.tensor(data["X"][:600]), torch.tensor(data["y"][:600]), jt.JCVMA(p=2, folds=2)
    with pytest.warns(jt.RankWarning, match="127, 223, 319"):
        head.candidates = [range(0), range(100, 130), range(200, 330)]
        head.fit(X[:500], y[:500])
    assert (head(X[500:] + 1e-6) - head(X[500:])).abs().max() < 1e-3
