"""Fitting a head from a network and a loader."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import jcvma_torch as jt

from ..helpers import simulated

X, y = (torch.tensor(part).float() for part in simulated(60, 3))
LEVELS = [0.1, 0.9]


def batches(*columns, size=16):
    return DataLoader(TensorDataset(*columns), batch_size=size)


def assert_same_fit(fit, features, *columns):
    assert_close(
        fit.coef,
        jt.JCVMA(LEVELS, 2, batch_first=True).fit(features.detach(), *columns).coef,
        atol=1e-4,
        rtol=1e-3,
    )


def fit_from(*arguments, **options):
    return jt.JCVMA(LEVELS, 2, batch_first=True).fit_from(*arguments, **options)


def test_the_backbone_and_the_generator_are_left_as_they_were(capsys):
    backbone = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Tanh().eval())
    before, generator = copy.deepcopy(backbone), torch.get_rng_state()
    with torch.autocast("cpu"):
        fit = fit_from(backbone, batches(X.double(), y), progress=True)
    assert "Features" in capsys.readouterr().err and torch.equal(torch.get_rng_state(), generator)
    assert [each.training for each in backbone] == [True, True, True, False]
    assert_close(backbone.state_dict(), before.state_dict())
    assert not fit.coef.requires_grad
    assert_same_fit(fit, before.eval()(X), y)
    with pytest.raises(ValueError, match="a batch must be"):
        fit_from(backbone, batches(X))
    assert backbone[2].training


class TwoInputs(nn.Module):
    def forward(self, left, right=None):
        return torch.cat([left, right], 1)


@pytest.mark.parametrize(
    "backbone, batch",
    [
        (nn.Identity(), lambda X, y, weight: (X, y, weight)),
        (nn.Identity(), lambda X, y, weight: [X, y.numpy(), weight.tolist()]),
        (nn.Identity(), lambda X, y, weight: {"x": X, "y": y, "weight": weight}),
        (TwoInputs(), lambda X, y, weight: ((X[:, :1], X[:, 1:]), y, weight)),
        (TwoInputs().forward, lambda X, y, weight: ({"left": X[:, :1], "right": X[:, 1:]}, y, weight)),
        (
            TwoInputs(),
            lambda X, y, weight: {
                "left": X[:, :1],
                "right": X[:, 1:],
                "id": 7,
                "labels": y,
                "sample_weight": weight,
            },
        ),
        (lambda inputs: {"features": inputs["table"]}, lambda X, y, weight: ({"table": X}, y, weight)),
    ],
)
def test_the_usual_batches(backbone, batch):
    weight = 1 + torch.arange(60.0) % 3
    assert_same_fit(fit_from(backbone, (batch(*each) for each in batches(X, y, weight))), X, y, weight)


@pytest.mark.parametrize("key", ["attention_mask", "src_key_padding_mask"])
def test_padded_batches_of_different_lengths(key):
    tokens = torch.randn(30, 6, 3, generator=torch.Generator().manual_seed(0))
    real = torch.arange(6) < (1 + torch.arange(30) // 5)[:, None]
    targets = tokens[..., 0] + tokens[..., 1] ** 2

    def padded(labels):
        for inputs, mask, label in batches(
            tokens.masked_fill(~real[..., None], torch.nan), real, labels, size=10
        ):
            length = mask.sum(1).max()
            mask = mask.long() if key == "attention_mask" else ~mask
            label = label[:, :length] if label.ndim > 1 else label
            yield {"x": inputs[:, :length], key: mask[:, :length], "labels": label}

    assert_same_fit(fit_from(nn.Identity(), padded(targets), groups=None), tokens[real], targets[real])
    means = torch.stack([row[mask].mean(0) for row, mask in zip(tokens, real, strict=True)])
    assert_same_fit(fit_from(nn.Identity(), padded(targets[:, 0])), means, targets[:, 0])


@pytest.mark.parametrize(
    "backbone, loader, message",
    [
        (nn.Identity(), [], "no rows"),
        (nn.Identity(), TensorDataset(X, y), "must give batches"),
        (nn.Identity(), [{"x": X, "price": y}], r"keys \['x', 'price'\]"),
        (nn.Identity(), [(X, y[:5])], r"y must have shape \(60,\)"),
        (nn.Identity(), [(X, y), (X[:, :2], y)], "same numbers of features"),
        (nn.Identity(), [(X / 0, y)], "must be finite"),
        (nn.LSTM(3, 2), [(X, y)], "got a tuple"),
        ("resnet", [(X, y)], "backbone must be"),
    ],
)
def test_wrong_input_is_named(backbone, loader, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_from(backbone, loader)


@pytest.mark.parametrize("batch_first, targets", [(False, ()), (True, ()), (True, (2,))])
def test_held_out_rows_set_the_band_of_features_that_learned_the_training_rows(batch_first, targets):
    generator = torch.Generator().manual_seed(0)
    signal, noise = torch.randn(2, 6000, generator=generator)
    memorised = torch.where(torch.arange(6000) < 500, noise, 0)  # a network that has overfitted
    features, target = (signal + 0.95 * memorised)[:, None], signal + noise
    target = torch.stack([target, 2 * target], 1) if targets else target
    head = jt.JCVMA(LEVELS, batch_first=batch_first)

    def coverage():
        low, high = head(features[2000:]).unbind(-1 if batch_first else 0)
        return ((low <= target[2000:]) & (target[2000:] <= high)).float().mean()

    training, held_out = [(features[:500], target[:500])], [(features[500:2000], target[500:2000])]
    head.fit_from(nn.Identity(), training)
    assert coverage() < 0.2
    fit = head.fit_from(nn.Identity(), training, held_out=held_out)
    assert 0.77 < coverage() < 0.83
    assert_close(fit.predict(features[500:2000]), (fit.oof @ fit.weights[..., None])[..., 0])
