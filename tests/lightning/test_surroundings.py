"""Folders that are addresses, CUDA before a fork, Lightning's tuners, and the order of columns in a fold."""

import os

import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LearningRateFinder
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch import studies
from jcvma_torch._cli.main import main

from .helpers import curved, quick

X, y = curved()


@pytest.mark.parametrize("address", ["memory://runs", "simplecache::memory://runs"])
def test_an_address_never_becomes_a_local_folder(address, capsys):
    with pytest.raises(
        ValueError, match="logdir must be a folder on this machine, got the memory:// address"
    ):
        quick(X, y, logdir=address)
    with pytest.raises(ValueError, match="out must be a folder on this machine"):
        studies.simulate(studies.Study(dgp="dgp1", n=10, r2=0.5, replications=1), out=address)
    pd.DataFrame({"x": X[:, 0], "y": y}).to_csv("table.csv", index=False)
    with open("train.yaml", "w") as config:
        config.write(f"data: {{file: table.csv, target: y}}\nlogdir: {address}\n")
    for command in (["fit", "table.csv", "--target", "y", "--logdir", address], ["train", "train.yaml"]):
        assert main(command) != 0 and "must be a folder on this machine" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["table.csv", "train.yaml"]


def test_cuda_is_not_started_before_the_trainer_can_fork(monkeypatch):
    def stop(*_, **__):
        raise InterruptedError

    read, seeds = [], []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(torch.cuda, "get_rng_state_all", lambda: read.append("generators") or [])
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    monkeypatch.setattr(Trainer, "fit", stop)
    torch.manual_seed(77)
    with pytest.raises(InterruptedError):
        quick(X, y, logdir="run")
    assert not read and seeds[-1] == 77


def test_each_fold_can_tune_its_own_rate():
    finder = LearningRateFinder(1e-3, num_training_steps=14, early_stop_threshold=None)
    slow, fast = (quick(X, y, folds=2, batch_size=4, lr=lr, callbacks=[finder]) for lr in (1e-9, 1.0))
    assert_close(slow.oof, fast.oof)
    assert not torch.allclose(slow.oof, quick(X, y, folds=2, batch_size=4, lr=1e-9).oof, atol=1e-3)


def test_each_fold_can_order_the_raw_columns_for_itself():
    noise = torch.randn(60, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    options = {"order": "correlation", "order_on": "train", "folds": 3, "tau": 0.8}
    fit, expected = quick(noise, y, backbone=None, logdir="run", **options), jt.jcvma(noise, y, **options)
    assert_close((fit.oof, fit.predict(noise)), (expected.oof, expected.predict(noise)))
    assert not torch.allclose(fit.oof, jt.jcvma(noise, y, **options | {"order_on": "all"}).oof)
    with pytest.raises(ValueError, match="order_on was 'train' and is now 'all'"):
        quick(noise, y, backbone=None, logdir="run", **options | {"order_on": "all"})
