"""`EnsembleHead` on rows that mislead: sequences, rows in time order, few, marked or wild ones."""

import warnings
from functools import partial

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn

import jcvma_torch as jt

from ..core.test_blocked import overlapping

LEVELS = [0.1, 0.5, 0.9]
pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")


def drawn(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True, phases=[Phase.generate])


def notes(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


def cover(forecasts, y):
    return float(((forecasts[..., 0] <= y) & (y <= forecasts[..., -1])).float().mean())


def sequences(count, length=10, effect=1.0):
    X = torch.randn(count, 1, 64) + 0.5 * torch.randn(count, length, 64)
    return X, X[..., 0] + effect * torch.randn(count, 1) + 0.3 * torch.randn(count, length)


def in_batches(*columns):
    return list(zip(*(each.split(16) for each in columns), strict=True))


def test_fit_from_keeps_each_sequence_in_one_fold():
    torch.manual_seed(0)
    head = jt.EnsembleHead(LEVELS, members=["ridge", "block"])
    covers = []
    for count, length in [(200, 3), (150, 4), (60, 15), (100, 10)]:
        loader = in_batches(*sequences(count, length))
        X, y = sequences(1000, length)
        assert notes(partial(head.fit_from, nn.Identity(), loader)) == ""
        covers.append(cover(head(X), y))
    assert 0.76 < sum(covers) / 4 < 0.86 and head.folds == 5
    head.fit_from(nn.Identity(), loader, groups=None)
    assert cover(head(X), y) < 0.6


def test_the_linear_head_does_too():
    torch.manual_seed(0)
    X, y = sequences(40)
    fit = jt.JCVMA(p=2, batch_first=True).fit_from(nn.Identity(), in_batches(X, y))
    mixed = jt.JCVMA(p=2, batch_first=True).fit(X, y)
    assert fit.cv_loss > 2 * mixed.cv_loss


@pytest.mark.parametrize("count", [1, 3])
def test_fewer_sequences_than_folds_are_fitted(count):
    fit = jt.EnsembleHead(members="ridge").fit_from(nn.Identity(), [sequences(count, 30)])
    assert fit.oof.isfinite().all()
    with pytest.raises(ValueError, match='groups must be "auto" or None'):
        jt.EnsembleHead().fit_from(nn.Identity(), [], groups="rows")


@drawn(4)
@given(st.integers(40, 100), st.integers(4, 12), st.integers(0, 99))
def test_a_plain_fit_warns_if_the_errors_of_a_sequence_go_together(count, length, seed):
    torch.manual_seed(seed)
    head = jt.EnsembleHead(members="components")
    X, y = sequences(count, length)
    assert "groups=torch.arange" in notes(lambda: head.fit(X, y))
    assert notes(lambda: head.fit(X, y, groups=torch.arange(count))) == ""
    apart = torch.randn(count, length, 64)
    assert notes(lambda: head.fit(apart, apart[..., 0] + torch.randn(count, length))) == ""


@pytest.mark.parametrize("kind", [jt.EnsembleHead, jt.JCVMAEnsemble])
def test_rows_in_time_order_need_blocked_folds(kind):
    X, y = overlapping(0, n=240, columns=5)
    order = torch.randperm(240, generator=torch.Generator().manual_seed(0)).numpy()
    blocked = {"folds" if kind is jt.EnsembleHead else "cv": jt.BlockedFolds(5, gap=12)}
    assert "BlockedFolds" in notes(lambda: kind().fit(X, y))
    assert "BlockedFolds" not in notes(lambda: kind().fit(X[order], y[order]))
    assert "BlockedFolds" not in notes(lambda: kind(**blocked).fit(X, y))


@pytest.mark.parametrize("held", [3, 5, 19])
def test_few_held_out_rows_get_the_warning_of_few_rows(held):
    X, y = torch.randn(80, 3), torch.randn(80)
    wanted = f"{held} rows are too few for the level 0.9"
    head = jt.EnsembleHead(LEVELS, members="ridge")
    assert wanted in notes(lambda: head.fit(X, y, held_out=torch.arange(80) < held))
    linear = jt.JCVMA(LEVELS, batch_first=True)
    assert wanted in notes(lambda: linear.fit_from(nn.Identity(), [(X, y)], held_out=[(X[:held], y[:held])]))


@pytest.mark.parametrize("head", [jt.EnsembleHead(members="ridge"), jt.JCVMA(batch_first=True)])
@pytest.mark.parametrize("marked", [1, 40])
def test_labels_that_mean_ignore_are_named(head, marked):
    torch.manual_seed(0)
    X, y = torch.randn(20, 8, 3), torch.randn(20, 8)
    y.view(-1)[:marked] = -100

    def fit(labels, mask):
        return lambda: head.fit_from(nn.Identity(), [{"x": X, "attention_mask": mask, "labels": labels}])

    assert notes(fit(y, torch.ones(20, 8))).count(f"{marked} target") >= 1
    assert "of -100" in notes(fit(y, torch.ones(20, 8)))
    assert "-100" not in notes(fit(y, y != -100))
    assert "-100" not in notes(fit(torch.arange(-120.0, 40).view(20, 8), torch.ones(20, 8)))


@drawn(8)
@given(
    st.sampled_from([3, 8, 64]), st.integers(80, 150), st.sampled_from([1e3, -1e4, 1e9]), st.integers(0, 79)
)
def test_a_wild_target_gives_no_wild_forecast(width, rows, size, place):
    torch.manual_seed(place)
    X = torch.randn(rows, width)
    y = X[:, 0] + 0.3 * torch.randn(rows)
    y[place] = size
    head = jt.EnsembleHead(LEVELS)
    assert "far from all others" in notes(lambda: head.fit(X, y))
    near = X[place] + 0.1 * torch.randn(50, width)
    assert head(torch.cat([torch.randn(1000, width), near])).abs().max() < 10


@pytest.mark.parametrize("giants", [1, 2])
def test_a_giant_that_its_features_foretell_is_followed(giants):
    torch.manual_seed(0)
    X = torch.randn(120, 2).exp()
    X[:giants, 0] = torch.tensor([300.0, 320.0])[:giants]
    head = jt.EnsembleHead()
    assert "far from all others" not in notes(lambda: head.fit(X, X[:, 0] * (0.1 * torch.randn(120)).exp()))
    assert head(X[:giants]).min() > 3 * X[giants:, 0].max()


@pytest.mark.parametrize(("seed", "width", "value"), [(0, 64, -9999), (3, 64, -9999), (1, 20, 1e6)])
def test_a_row_of_sentinels_is_fitted(seed, width, value):
    torch.manual_seed(seed)
    X = torch.randn(200, width)
    y = X[:, 0] + 0.3 * torch.randn(200)
    X[3] = value
    assert jt.EnsembleHead(members=["additive", "rough"]).fit(X, y).cv_loss < 0.2


@drawn(6)
@given(st.sampled_from([4, 64]), st.integers(30, 200), st.integers(0, 29))
def test_a_target_that_is_zero_but_once_is_fitted(width, rows, place):
    torch.manual_seed(place)
    X = torch.randn(rows, width)
    head = jt.EnsembleHead(members=["kernel", "rough"])
    head.fit(X, (torch.arange(rows) == place).float())
    assert head(torch.randn(50, width)).abs().median() < 0.01
