import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch import callbacks
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.tuner import Tuner
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

import jcvma_torch as jt
from jcvma_torch.lightning import CrossFit, FoldDataModule, JCVMAModule

from .children import ODD_ROWS, fitted_head
from .helpers import child, curved, network, noisy_network, pinball, scalars, trainer

X, y = curved()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def expected_fit(module, rows, target, **options):
    features = copy.deepcopy(module.backbone).eval()(rows.float()).detach()
    return jt.jcvma(features, target, 0.8, **options)


def assert_head_fits(module, rows, target, **options):
    expected = expected_fit(module, rows, target, **options)
    assert_close(module.head.weights, expected.weights, rtol=0, atol=1e-3)
    assert_close(module.head.coef, expected.coef, rtol=1e-3, atol=1e-3)


def test_training_lowers_the_criterion_and_beats_the_raw_columns():
    rows, target = curved(200)
    new, truth = curved(500, seed=1)
    module = JCVMAModule(network(), tau=0.8, lr=0.05)
    start = expected_fit(module, rows, target).cv_loss.item()
    trainer(max_epochs=30, logger=TensorBoardLogger("logs", "", "")).fit(
        module, FoldDataModule(rows, target, fold=None)
    )

    log, final = scalars("logs"), expected_fit(module, rows, target)
    assert len(log["cv_loss"]) == 30 and log["cv_loss"][-1][1] < 0.5 * start
    assert log["head_cv_loss"] == [(30, pytest.approx(final.cv_loss.item(), rel=1e-4))]
    weights = [log[tag][0][1] for tag in sorted(log) if tag.startswith("weight/")]
    assert weights == pytest.approx(final.weights.tolist(), abs=1e-4)
    linear = jt.jcvma(rows, target, 0.8)
    assert pinball(truth, module(new), 0.8).mean() < 0.5 * pinball(truth, linear.predict(new), 0.8).mean()


def test_a_step_s_loss_is_the_criterion_of_its_batch():
    module, run = JCVMAModule(network(), tau=0.8), trainer(max_epochs=1)
    start = expected_fit(module, X, y, sample_weight=y.abs()).cv_loss.item()
    run.fit(module, DataLoader(TensorDataset(X, y[:, None], y.abs()), batch_size=60))
    assert run.callback_metrics["cv_loss"].item() == pytest.approx(start, rel=1e-5)


def test_validation_test_and_prediction_use_a_head_fitted_on_the_training_rows():
    weight = y.abs()
    data = FoldDataModule(X, y, fold=1, sample_weight=weight, validation_fraction=0.3, batch_size=7)
    module, run = JCVMAModule(network(), tau=0.8), trainer()
    run.fit(module, data)
    train, validation, test = data.train_rows, data.validation_rows, data.test_rows
    assert_head_fits(module, X[train], y[train], sample_weight=weight[train])
    loss = np.average(pinball(y, module(X).detach(), 0.8)[validation], weights=weight[validation])
    assert run.callback_metrics["val_loss"].item() == pytest.approx(loss, rel=1e-4)
    covered = np.average((y <= module(X))[test], weights=weight[test])
    assert run.test(module, data, verbose=False)[0]["test_coverage"] == pytest.approx(covered, rel=1e-4)
    assert_close(torch.cat(run.predict(module, data)), module(X[test]), rtol=0, atol=1e-4)


@pytest.mark.parametrize("last", [1, 2, 3])
def test_a_last_batch_smaller_than_the_folds_and_the_features(last):
    module, run = JCVMAModule(network(), tau=0.8), trainer()
    run.fit(module, DataLoader(TensorDataset(X[: 20 + last], y[: 20 + last]), batch_size=20))
    assert run.global_step == 4
    assert all(parameter.isfinite().all() for parameter in module.parameters())
    assert_head_fits(module, X[: 20 + last], y[: 20 + last])


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X[:41], y[:41], strict=True)


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(
            TensorDataset(X, y), batch_size=16, sampler=SubsetRandomSampler(range(41)), drop_last=True
        ),
        DataLoader(TensorDataset(X, y), batch_sampler=[range(20, 41), range(20)]),
        DataLoader(Stream(), batch_size=16),
    ],
)
def test_the_head_sees_each_row_of_the_loader_once_and_no_other(loader):
    module = JCVMAModule(network(), tau=0.8)
    trainer().fit(module, loader)
    assert_head_fits(module, X[:41], y[:41])


@pytest.mark.parametrize("frozen_layers", [2, 5])
def test_frozen_layers_keep_their_parameters_and_statistics(frozen_layers):
    backbone = noisy_network()
    frozen = backbone[:frozen_layers].requires_grad_(False)
    before, last = copy.deepcopy(frozen.state_dict()), backbone[4].weight.clone()
    module = JCVMAModule(backbone, tau=0.8)
    trainer().fit(module, FoldDataModule(X, y, fold=None))
    assert_close(frozen.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(backbone[4].weight, last) == (frozen_layers == 5)
    assert_head_fits(module, X, y)


def test_a_checkpoint_holds_the_head_of_its_own_features():
    options = {"tau": np.float64(0.8), "candidates": np.tri(4, dtype=bool)}
    saving = {"callbacks": [ModelCheckpoint("saved", "{step}", every_n_train_steps=1, save_top_k=-1)]}
    data = FoldDataModule(X, y, fold=None, batch_size=30)
    trainer(enable_checkpointing=True, **saving).fit(JCVMAModule(network(), **options), data)
    for step in (1, 3):
        module = JCVMAModule.load_from_checkpoint(
            f"saved/step={step}.ckpt", backbone=network(), weights_only=True
        )
        assert_head_fits(module, X, y, candidates=options["candidates"])
    run = trainer(max_epochs=3)
    run.fit(module, data, ckpt_path="saved/step=4.ckpt")
    assert run.global_step > 4
    assert_head_fits(module, X, y, candidates=options["candidates"])


def test_a_copy_predicts_the_same_and_trains_again():
    module, fresh = JCVMAModule(network(), tau=0.8), JCVMAModule(network(), tau=0.8)
    trainer().fit(module, FoldDataModule(X, y))
    fresh.load_state_dict(module.state_dict())
    for other in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), fresh):
        assert torch.equal(other(X), module(X))
        trainer().fit(other, FoldDataModule(X, -y, fold=None))
        assert_head_fits(other, X, -y)


@pytest.mark.skipif(not hasattr(callbacks, "WeightAveraging"), reason="this Lightning is too old")
@pytest.mark.parametrize("use_buffers", [True, False])
def test_under_weight_averaging_the_head_is_always_that_of_its_backbone(use_buffers):
    data = FoldDataModule(X, y, fold=None, validation_fraction=0.2, batch_size=16)
    rows, target, checked = X[data.train_rows], y[data.train_rows], data.validation_rows

    def train(epochs, **options):
        saving = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
        both = [callbacks.WeightAveraging(use_buffers=use_buffers), saving]
        module = JCVMAModule(noisy_network(), tau=0.8, lr=0.1)
        run = trainer(max_epochs=epochs, enable_checkpointing=True, callbacks=both)
        run.fit(module, data, **options)
        assert_head_fits(module, rows, target)
        loss = pinball(y, module.eval()(X).detach(), 0.8)[checked].mean().item()
        assert run.callback_metrics["val_loss"].item() == pytest.approx(loss, rel=1e-4)
        return module

    module, saved = train(2), torch.load("saved/epoch=1.ckpt", weights_only=True)
    assert_close(saved["state_dict"], module.state_dict(), rtol=1e-4, atol=1e-4)
    module.load_state_dict(saved["current_model_state"])
    assert not torch.allclose(module.head.coef, saved["state_dict"]["head.coef"], atol=1e-2)
    assert_head_fits(module, rows, target)
    train(3, ckpt_path="saved/epoch=1.ckpt")


class Rates(callbacks.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, *_):
        self.seen.append(trainer.optimizers[0].param_groups[0]["lr"])


def cosine(first, steps):
    return pytest.approx(first * (1 + np.cos(np.pi * np.arange(steps) / steps)) / 2)


@pytest.mark.parametrize("way", ["tuner", "callback", "by hand"])
def test_a_tuned_rate_is_used(way):
    module, data, rates = JCVMAModule(network(), tau=0.8), FoldDataModule(X, y, batch_size=7), Rates()
    finder = [callbacks.LearningRateFinder(1e-4, num_training_steps=14, early_stop_threshold=None)]
    run = trainer(callbacks=[rates, *finder * (way == "callback")])
    if way == "tuner":
        Tuner(run).lr_find(module, data, min_lr=1e-4, num_training=14, early_stop_threshold=None)
    elif way == "by hand":
        module.hparams.lr = 0.3
    run.fit(module, data)
    assert module.hparams.lr != 0.01 and rates.seen == cosine(module.hparams.lr, 14)
    assert_head_fits(module, X[data.train_rows], y[data.train_rows])


@pytest.mark.parametrize("way", ["tuner", "callback"])
def test_a_tuned_batch_size_is_used(way):
    module, data, rates = JCVMAModule(network(), tau=0.8), FoldDataModule(X, y, batch_size=4), Rates()
    search = {"steps_per_trial": 1, "init_val": 8, "max_trials": 2}
    run = trainer(callbacks=[rates, *[callbacks.BatchSizeFinder(**search)] * (way == "callback")])
    if way == "tuner":
        Tuner(run).scale_batch_size(module, datamodule=data, **search)
    run.fit(module, data)
    assert data.batch_size in (16, 32) and rates.seen == cosine(0.01, 2 * -(-48 // data.batch_size))
    assert_head_fits(module, X[data.train_rows], y[data.train_rows])


def test_wrong_options_are_refused_at_construction_and_a_checkpoint_of_another_level_at_loading():
    for wrong in ({"seed": -1}, {"candidates": "all"}):
        with pytest.raises(ValueError, match=f"{next(iter(wrong))} must"):
            JCVMAModule(network(), **wrong)
    run = trainer(max_epochs=1)
    run.fit(JCVMAModule(network(), tau=0.8, candidates=([d] for d in range(4))), FoldDataModule(X, y))
    run.save_checkpoint("module.ckpt")
    with pytest.raises(RuntimeError, match=r"fitted with tau=0\.8, p=1"):
        JCVMAModule.load_from_checkpoint("module.ckpt", backbone=network(), tau=0.2)


def test_a_used_data_module_is_pickled_without_its_trainer():
    data, run = FoldDataModule(X, y), trainer(max_epochs=1)
    run.fit(JCVMAModule(network()), data)
    assert data.trainer is run and pickle.loads(pickle.dumps(data)).trainer is None


def test_several_levels():
    module = JCVMAModule(network(), tau=[0.1, 0.9], p=2)
    trainer().fit(module, FoldDataModule(X, y, validation_fraction=0.2))
    low, high = module(X)
    assert (high - low).mean() > 0.5


def test_a_response_with_several_columns_is_refused():
    with pytest.raises(ValueError, match=r"y must have shape \(n,\) or \(n, 1\)"):
        trainer().fit(JCVMAModule(network()), DataLoader(TensorDataset(X, X), batch_size=60))


def test_two_ranks_end_with_one_head_fitted_on_every_row(tmp_path):
    process = child("two_ranks", cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    first, second = (torch.load(f"rank-{rank}.pt") for rank in (0, 1))
    assert_close(first, second, rtol=0, atol=0)
    alone = fitted_head()
    for state in (second["head"], torch.load("forked-head.pt")):
        assert_close(state, alone, rtol=1e-6, atol=1e-9)
    rows, target = curved(ODD_ROWS)
    for name in ("trained", "frozen"):
        module = JCVMAModule(noisy_network(), tau=0.8)
        module.load_state_dict(second[name])
        assert_head_fits(module, rows, target)
    counted = pinball(target, module.eval()(rows).detach(), 0.8)[:8:2]
    assert second["val_loss"].item() == pytest.approx(counted.mean().item(), rel=1e-4)
    assert_head_fits(JCVMAModule.load_from_checkpoint("forked.ckpt", backbone=noisy_network()), rows, target)
    assert_close(CrossFit.load("run", backbone=noisy_network).predict(rows), second["cross_fit"])


@settings(max_examples=40)
@given(
    st.integers(12, 70), st.integers(2, 6), st.integers(3, 40), st.sampled_from([0, 0.3]), st.integers(0, 99)
)
def test_the_data_module_partitions_the_rows(n, folds, batch_size, validation_fraction, seed):
    rows = torch.arange(n)
    options = {"batch_size": batch_size, "validation_fraction": validation_fraction, "seed": seed}
    data = FoldDataModule(rows[:, None], rows, folds=folds, **options)
    parts = [data.with_fold(fold) for fold in range(data.n_folds)]
    assert sorted(torch.cat([target for part in parts for _, target in part.test_dataloader()])) == list(rows)
    for part in parts:
        assert sorted(torch.cat([part.train_rows, part.validation_rows, part.test_rows])) == list(rows)
        batches = list(part.train_dataloader())
        assert all(
            1 < len(target) <= batch_size and (inputs[:, 0] == target).all() for inputs, target in batches
        )
        served = {int(row) for _, target in batches for row in target}
        assert served <= set(part.train_rows.tolist()) and len(served) >= len(part.train_rows) - 1
