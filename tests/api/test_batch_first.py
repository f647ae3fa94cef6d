"""The layout of batch-first tools, short batches, and loaders that fill a module's buffers themselves."""

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import jcvma_torch as jt

LEVELS = [0.1, 0.5, 0.9]


def sequences(*rows, seed=0):
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(*rows, 3, generator=generator, dtype=torch.float64)
    return X, X[..., 0] + torch.randn(*rows, generator=generator, dtype=torch.float64)


@settings(max_examples=15)
@given(st.sampled_from([(40,), (8, 6), (3, 4, 5)]), st.sampled_from([0.3, [0.3], LEVELS]), st.integers(0, 3))
def test_leading_axes_are_the_rows_of_one_model(rows, tau, targets):
    X, y = sequences(*rows)
    columns = [y * (1 + target) - X[..., 1] * target for target in range(max(targets, 1))]
    head = jt.JCVMA(tau, batch_first=True)
    head.fit(X, torch.stack(columns, -1) if targets else y)
    alone = [jt.jcvma(X.reshape(-1, 3), each.flatten(), tau).predict(X.reshape(-1, 3)) for each in columns]
    levels = () if tau == 0.3 else (len(tau),)
    expected = torch.stack([each.T.sort(-1).values if levels else each for each in alone], 1)
    assert_close(head(X), expected.reshape(*rows, *([targets] if targets else []), *levels))
    assert_close(head(X.reshape(-1, 3)[0]), head(X)[(0,) * len(rows)])


def test_levels_keep_their_order_and_never_cross():
    head = jt.JCVMA([0.55, 0.45, 0.5], batch_first=True, candidates=[[0, 1, 2]])
    head.fit(*sequences(30))
    high, low, middle = head(100 * sequences(50, seed=1)[0]).T
    assert (low <= middle).all() and (middle <= high).all()


def test_padding_changes_neither_the_fit_nor_its_gradient():
    X, y = sequences(8, 10)
    real = torch.arange(10) < torch.arange(3, 11)[:, None]
    padded = X.masked_fill(~real[..., None], torch.nan).requires_grad_()
    arguments = padded, y.masked_fill(~real, torch.nan), real
    packed = X[real].requires_grad_()
    expected = jt.jcvma(packed, y[real], LEVELS)
    assert_close(jt.JCVMA(LEVELS, batch_first=True).fit(*arguments).coef, expected.coef)
    loss = jt.JCVCriterion(LEVELS, batch_first=True)(*arguments)
    assert_close(loss, expected.cv_loss)
    (loss.sum() + expected.cv_loss.sum()).backward()
    assert_close(padded.grad[real], packed.grad)
    assert not padded.grad[~real].any()
    with pytest.raises(ValueError, match="must be finite"):
        jt.JCVMA(batch_first=True).fit(padded, y)


def test_fold_labels_may_have_the_rows_shape_and_a_table_keeps_its_labels():
    X, y = sequences(6, 10)
    labels = torch.arange(6)[:, None].expand(6, 10)
    loss = jt.JCVCriterion(folds=labels, batch_first=True)(X, y)
    assert_close(loss, jt.jcvma(X.flatten(0, 1), y.flatten(), folds=labels.flatten()).cv_loss)
    head, table = jt.JCVMA(LEVELS, batch_first=True), pd.DataFrame(X.flatten(0, 1), columns=list("abc"))
    head.fit(table, pd.Series(y.flatten()))
    assert_close(head(table[list("cab")]), head(X).flatten(0, 1))


def test_without_batch_first_the_errors_name_it():
    (X, y), head = sequences(4, 30), jt.JCVMA()
    head.fit(X, y)
    for call in (
        lambda: head(X[:3]),
        lambda: head(X[0, 0]),
        lambda: head.fit(X[0], y[:2].T),
        lambda: jt.JCVCriterion()(X[0], y[:2].T),
    ):
        with pytest.raises(ValueError, match="batch_first=True"):
            call()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("rows", [1, 2, 3, 4])
def test_the_criterion_goes_on_through_a_short_batch(rows, batch_first):
    X, y = sequences(12)
    criterion = jt.JCVCriterion(LEVELS, batch_first=batch_first)
    loss = criterion(X.requires_grad_()[:rows], y[:rows])
    with pytest.warns(jt.RankWarning) if 1 < rows < 4 else torch.enable_grad():
        expected = jt.jcvma(X[:rows], y[:rows], LEVELS, folds=rows).cv_loss if rows > 1 else 0 * y[:3]
    assert_close(loss, expected)
    assert torch.autograd.grad(loss.sum(), X)[0].isfinite().all()
    assert_close(criterion(X, y, torch.arange(12) < rows), expected)
    assert criterion.folds == 5


def test_in_features_gives_the_shapes_of_a_fit_but_no_predictions():
    X, y = sequences(40)
    for candidates in ("nested", "subsets", [[0], [1, 2]]):
        head, plain = jt.JCVMA(LEVELS, candidates=candidates, in_features=3), jt.JCVMA(LEVELS)
        before = head.state_dict()
        plain.load_state_dict(before)
        for unfitted in (head, plain):
            with pytest.raises(RuntimeError, match="not fitted"):
                unfitted(X)
        head.fit(X, y)
        assert all(value.shape == before[name].shape for name, value in head.state_dict().items())
        fresh = jt.JCVMA(LEVELS, in_features=3)
        for other in (plain, fresh):
            other.load_state_dict(head.state_dict())
            assert torch.equal(other(X), head(X))
    with pytest.raises(ValueError, match="in_features is 3"):
        head.fit(X[:, :2], y)


def test_predictions_compile_whole_and_pass_through_torch_func():
    X, y = sequences(40)
    head = jt.JCVMA(LEVELS, in_features=3, batch_first=True)
    head.fit(X, y)
    assert_close(torch.compile(head, backend="eager", fullgraph=True)(X), head(X))
    assert_close(torch.func.vmap(torch.func.jacrev(head))(X).sum(1), head.coef.sum(0).expand(40, 3))


@pytest.mark.parametrize(
    "fit",
    [
        lambda X, y: jt.jcvma(X, y).cv_loss,
        lambda X, y: jt.regress(X, y).intercept,
        lambda X, y: jt.simplex_weights(X, y)[0],
        jt.JCVCriterion(batch_first=True),
    ],
)
def test_torch_func_passes_through_a_fit(fit):
    X, y = sequences(2, 20)
    rows = X[1].clone().requires_grad_()
    assert_close(
        torch.func.vmap(torch.func.grad(fit))(X, y)[1], torch.autograd.grad(fit(rows, y[1]), rows)[0]
    )


def test_a_fit_in_a_whole_graph_is_told_what_to_use_instead():
    class Fitting(nn.Module):
        def forward(self, X, y):
            return jt.jcvma(X, y).cv_loss

    for fit in (jt.JCVCriterion(), Fitting(), jt.JCVMA().fit):
        torch.compiler.reset()
        with pytest.raises(RuntimeError, match="compile with fullgraph=False"):
            torch.compile(fit, backend="eager", fullgraph=True)(*sequences(20))
    with pytest.raises(RuntimeError, match="fit outside"):
        torch.export.export(Fitting(), sequences(20))
