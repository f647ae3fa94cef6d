import copy
import os
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import ShuffleSplit, TimeSeriesSplit
from torch import nn
from torch.testing import assert_close
from torch.utils.data import Dataset, TensorDataset

import jcvma_torch as jt
from jcvma_torch.lightning import cross_fit

from .helpers import curved, network, noisy_network, pinball, quick

X, y = curved()
LABELS = torch.arange(60) % 3


class Watch(Callback):
    """Reports through a function, which a copy of the callback shares."""

    def __init__(self, report):
        self.report, self.fits = report, 0

    def on_train_start(self, trainer, pl_module):
        self.fits += 1
        self.report(self, trainer, pl_module)


def assert_same_fit(ours, theirs, rows, tolerance=1e-8):
    for name in ("weights", "cv_loss", "candidate_cv_loss", "oof", "converged"):
        assert_close(getattr(ours, name), getattr(theirs, name), rtol=0, atol=tolerance, equal_nan=True)
    assert_close(ours.predict(rows), theirs.predict(rows), rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tau": 0.9, "smoothing": 0, "seed": 3, "order": "correlation"},
        {"tau": [0.1, 0.9], "p": 2, "candidates": "subsets", "folds": 3},
        {"candidates": [[0], [1, 2]], "intercept": False, "smoothing": 0.3, "folds": LABELS},
        {"sample_weight": torch.linspace(0, 3, 60), "folds": 3},
        {"folds": list(TimeSeriesSplit(3).split(X))},
        {"folds": list(ShuffleSplit(3, test_size=0.5, random_state=0).split(X))},
    ],
)
def test_without_a_backbone_it_is_jcvma_through_a_trainer_for_each_fold(options):
    trainers = []
    ours = cross_fit(X, y, callbacks=[Watch(lambda _, trainer, __: trainers.append(trainer))], **options)
    assert_same_fit(ours, jt.jcvma(X, y, **options), X)
    assert len(set(map(id, trainers))) == (3 if "folds" in options else 5)


def test_float32_gives_float32():
    assert_same_fit(cross_fit(X.float(), y.float()), jt.jcvma(X.float(), y.float()), X.float(), 1e-5)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
@example(3)
def test_ties_break_as_in_jcvma(seed):
    random = np.random.default_rng(seed)
    dummies = random.integers(0, 2, (40, 3)).astype(float)
    counts = random.integers(0, 4, 40) + dummies[:, 0]
    ours, theirs = (fit(dummies, counts, smoothing=0) for fit in (cross_fit, jt.jcvma))
    assert_close(ours.oof, theirs.oof)
    assert_close(ours.cv_loss, theirs.cv_loss)


@pytest.mark.parametrize("objective", ["head", "jcv"])
def test_a_fold_s_responses_do_not_reach_its_own_predictions(objective):
    options = {"backbone": noisy_network, "folds": LABELS, "objective": objective, "standardize": True}
    options |= {
        "validation_fraction": 0.25,
        "callbacks": [EarlyStopping("val_loss", patience=1)],
        "max_epochs": 4,
    }
    fold = LABELS == 1
    before = quick(X, y, logdir="before", **options)
    after = quick(X, torch.where(fold, 100 - 50 * y, y), logdir="after", **options)
    assert torch.equal(before.oof[fold], after.oof[fold])
    assert ((before.oof[~fold] - after.oof[~fold]).abs().amax(0) > 0.1).all()


def test_a_fold_s_other_inputs_do_not_reach_a_row_s_prediction():
    moved = X.clone()
    moved[3::3] += 5
    before, after = (
        quick(rows, y, backbone=noisy_network, folds=LABELS, standardize=True) for rows in (X, moved)
    )
    assert torch.equal(before.oof[0], after.oof[0])


def test_heads_and_new_predictions_agree_with_an_independent_solver():
    """Raw candidates are refitted on all rows; learned ones are the mean of their fold models."""
    candidates = [[0], [3, 4], [1, 5, 6]]
    training = {"precision": "64-true", "max_epochs": 8, "lr": 0.05}
    fit = quick(X, y, folds=LABELS, smoothing=0, candidates=candidates, tau=0.77, **training)
    new = curved(10, seed=1)[0]

    def highs(design, rows):
        return QuantileRegressor(quantile=0.77, alpha=0).fit(design[rows].numpy(), y[rows].numpy())

    expected = np.zeros((10, 3))
    expected[:, 0] = highs(X[:, :1], LABELS >= 0).predict(new[:, :1].numpy())
    for fold, backbone in enumerate(fit.backbones):
        design, new_design = (torch.cat([rows, backbone(rows).detach()], 1) for rows in (X, new))
        for m, columns in enumerate(candidates):
            model = highs(design[:, columns], fold != LABELS)
            held_out = model.predict(design[fold == LABELS][:, columns].numpy())
            np.testing.assert_allclose(fit.oof[fold == LABELS, m], held_out, atol=1e-7)
            expected[:, m] += (m > 0) * model.predict(new_design[:, columns].numpy()) / 3
    assert fit.weights[0] > 0 and fit.weights[1:].sum() > 0
    np.testing.assert_allclose(fit.predict(new), expected @ fit.weights.numpy(), atol=1e-7)
    assert_close(fit.cv_loss, pinball(y, fit.oof @ fit.weights, 0.77).mean())


def test_learned_candidates_win_on_a_curve_and_do_no_harm_on_a_line():
    rows, curve = curved(240)
    new, truth = curved(500, seed=1)
    fit = quick(rows, curve, max_epochs=40, lr=0.05)
    assert fit.candidate_names == ["intercept", "x0", "+ x1", "+ x2", "learned", "learned, raw"]
    linear = jt.jcvma(rows, curve, 0.8)
    assert (
        pinball(truth, fit.predict(new), 0.8).mean() < 0.5 * pinball(truth, linear.predict(new), 0.8).mean()
    )
    line = curve - 2 * rows[:, 1].abs()
    truth = truth - 2 * new[:, 1].abs()
    fit, linear = quick(rows, line, max_epochs=1), jt.jcvma(rows, line, 0.8, folds=3)
    assert fit.cv_loss <= linear.cv_loss + 1e-12 and fit.weights[4] < 0.1
    assert (
        pinball(truth, fit.predict(new), 0.8).mean() < 1.05 * pinball(truth, linear.predict(new), 0.8).mean()
    )


def test_every_fold_and_every_run_starts_afresh():
    starts = []

    def report(callback, trainer, module):
        state = (callback.fits, trainer.current_epoch, trainer.global_step, len(trainer.optimizers[0].state))
        starts.append((state, trainer.logger.log_dir, module.backbone[0].weight.detach().clone()))

    watch = Watch(report)
    first, _ = (quick(X, y, callbacks=watch, logdir=logdir) for logdir in ("one", "two"))
    assert [state for state, *_ in starts] == [(1, 0, 0, 0)] * 6
    assert len({logdir for _, logdir, _ in starts}) == 6
    for fold, trained in enumerate(first.backbones):
        assert torch.equal(starts[fold][2], starts[fold + 3][2])
        assert not torch.allclose(starts[fold + 1][2], trained[0].weight)


def test_only_the_seed_decides_the_result_and_no_global_state_changes():
    def run(**options):
        return quick(X, y, backbone=noisy_network, batch_size=16, **options).oof

    state, environment = torch.get_rng_state(), os.environ.get("PL_GLOBAL_SEED")
    expected = run()
    assert torch.equal(torch.get_rng_state(), state) and os.environ.get("PL_GLOBAL_SEED") == environment
    assert os.listdir() == []
    with torch.inference_mode():
        assert torch.equal(run(), expected)
    with torch.autocast("cpu"):
        assert torch.equal(run(), expected)
    with ThreadPoolExecutor(2) as pool:
        assert all(torch.equal(each.result(), expected) for each in [pool.submit(run), pool.submit(run)])
    assert torch.equal(run(logdir="watched"), expected)
    assert not torch.equal(run(seed=1), expected)


def test_forked_loader_workers_change_nothing():
    assert torch.equal(*(quick(X, y, num_workers=count, folds=2, max_epochs=1).oof for count in (0, 1)))


def test_a_copy_or_a_pickle_predicts_the_same():
    fit = quick(X, y)
    for other in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert torch.equal(other.predict(X), fit.predict(X))


def test_images_as_a_dataset_or_a_tensor():
    images = X[:, 0].reshape(60, 1, 1, 1) + torch.rand(
        60, 1, 4, 4, generator=torch.Generator().manual_seed(0)
    )
    brightness = images.mean((1, 2, 3))

    def convolution():
        return nn.Sequential(nn.Conv2d(1, 2, 3), nn.Flatten(), nn.LazyLinear(3))

    pairs = TensorDataset(images, brightness)
    expected = quick(images, brightness, backbone=convolution)
    assert expected.candidate_names == ["intercept", "learned"] and expected.weights[1] > 0
    for fit in (
        quick(pairs, backbone=convolution),
        quick(TensorDataset(images), brightness, backbone=convolution),
    ):
        assert torch.equal(fit.predict(pairs), expected.predict(images))


class Sentences(Dataset):
    def __len__(self):
        return 60

    def __getitem__(self, row):
        return torch.arange(1, 2 + row % 5)


def padded(sentences):
    return {"tokens": nn.utils.rnn.pad_sequence(sentences, batch_first=True)}


class Words(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(6, 4, padding_idx=0)

    def forward(self, batch):
        return self.embedding(batch["tokens"]).sum(1)


def test_sequences_of_any_length_beside_raw_columns():
    target = X[:, 0] + (torch.arange(60) % 5) ** 2
    fit = quick(Sentences(), target, backbone=Words, raw=X, collate_fn=padded, logdir="run")
    assert_close(fit.predict(Sentences(), raw=X, collate_fn=padded, batch_size=7), target, rtol=0, atol=1e-3)
    with pytest.raises(ValueError, match="predict takes raw"):
        fit.predict(Sentences(), collate_fn=padded)


def test_a_frozen_backbone_may_be_shared_and_is_left_alone():
    frozen = noisy_network().requires_grad_(False)
    before = copy.deepcopy(frozen).eval()
    fit = quick(X, y, backbone=lambda: frozen, raw=False)
    assert_close(frozen.state_dict(), before.state_dict(), rtol=0, atol=0)
    expected = jt.jcvma(before(X.float()), y, 0.8, folds=3, candidates=[[], [0, 1, 2, 3]])
    assert_close(fit.oof, expected.oof, rtol=0, atol=1e-4)


def test_data_frames_name_the_candidates_and_are_matched_by_name():
    frame = pd.DataFrame(X.numpy(), columns=["a", "b", "c"])
    fit = quick(frame, pd.Series(y.numpy()), tau=[0.2, 0.8], candidates=jt.nested(3, always=[0]))
    assert fit.candidate_names == ["a", "+ b", "+ c", "learned", "learned, raw"]
    assert torch.equal(fit.predict(frame[["c", "a", "b"]].assign(extra=1)), fit.predict(X))
    assert fit.predict(X).shape == (2, 60)
    assert f"tau=0.8: CV loss {fit.cv_loss[1]:.6g}" in repr(fit)


def test_the_units_of_the_table_and_of_y_do_not_matter():
    plain = quick(X, y, standardize=True)
    scaled = quick(X * 1e4 + 1e9, y * 1e6, standardize=True)
    assert_close(scaled.predict(X * 1e4 + 1e9) / 1e6, plain.predict(X), rtol=0, atol=1e-3)


def test_dead_features_pass_quietly_and_a_copied_column_warns_once():
    def dead():
        return nn.Sequential(nn.Linear(4, 2), nn.Threshold(1e9, 0))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.RankWarning)
        fit = quick(X[:, [0, 1, 2, 0]], y, backbone=dead, objective="jcv")
    assert [each.category for each in caught] == [jt.RankWarning]
    assert fit.predict(X[:, [0, 1, 2, 0]]).isfinite().all()


def test_trainer_options_are_passed_through():
    precisions = []
    watch = Watch(lambda _, trainer, __: precisions.append(trainer.precision))
    fit = quick(
        X, y, precision="bf16-mixed", objective="jcv", callbacks=[watch, ModelCheckpoint()], logdir="run"
    )
    assert precisions == ["bf16-mixed"] * 3 and fit.oof.isfinite().all()
    assert os.listdir("run/fold-2/checkpoints") == ["epoch=1-step=2.ckpt"]


def test_the_progress_bar_counts_each_fold_s_epochs(capsys):
    quick(X, y, progress=True, max_epochs=None, max_steps=4, batch_size=20)
    shown = capsys.readouterr().err
    assert "fold 3/3: 100%" in shown and "2/2" in shown and "train_loss" in shown


SHARED = network()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"backbone": SHARED}, TypeError, "function that returns a fresh"),
        ({"backbone": lambda: SHARED}, ValueError, "share trainable parameters"),
        ({"backbone": lambda: nn.Sequential(SHARED)}, ValueError, "share trainable parameters"),
        ({"backbone": lambda: None}, TypeError, "must return an nn.Module"),
        ({"backbone": lambda: nn.Flatten(0)}, ValueError, r"shape \(rows, D\)"),
        ({"backbone": None, "raw": False}, ValueError, "without a backbone"),
        ({"X": X.where(X[4, 1] != X, torch.nan)}, ValueError, r"X must be finite, got nan at X\[4, 1\]"),
        ({"X": X[..., None], "standardize": True}, ValueError, "standardize"),
        ({"y": y[:-1]}, ValueError, r"y must have shape \(60,\)"),
        ({"y": None}, ValueError, "y is needed"),
        ({"X": Sentences(), "y": None}, ValueError, "item 0"),
        ({"raw": X[:5]}, ValueError, "raw must have shape"),
        ({"sample_weight": -y.abs()}, ValueError, "non-negative"),
        ({"tau": 95}, ValueError, "tau"),
        ({"folds": 61}, ValueError, "folds"),
        ({"candidates": [[7]]}, ValueError, "from 0 to 6"),
        ({"objective": "mse"}, ValueError, "objective"),
        ({"lr": 0}, ValueError, "lr"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"validation_fraction": 1}, ValueError, "validation_fraction"),
        ({"max_epoch": 3}, TypeError, "did you mean 'max_epochs'"),
        ({"bakbone": network}, TypeError, "did you mean 'backbone'"),
        ({"logger": True}, TypeError, "pass logdir"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(options, error, message):
    with pytest.raises(error, match=message):
        quick(**{"X": X, "y": y, "logdir": "run"} | options)
    assert os.listdir() == []


def test_training_that_diverges_says_so():
    with pytest.raises(ValueError, match="lower lr"):
        quick(X, y, backbone=noisy_network, lr=1e30, max_epochs=5)
