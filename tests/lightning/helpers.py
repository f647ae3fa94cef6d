"""Small data, networks and readers that the tests and their child processes share."""

import os
import subprocess
import sys
from pathlib import Path

import torch
from lightning.pytorch import LightningModule, Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import jcvma_torch as jt
from jcvma_torch.lightning import cross_fit

ROOT = Path(__file__).resolve().parents[2]
LEVELS = [0.1, 0.5, 0.9]


def curved(n=60, seed=0):
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(n, 3, generator=generator, dtype=torch.float64)
    noise = torch.randn(n, generator=generator, dtype=torch.float64)
    return X, X[:, 0] + 2 * X[:, 1].abs() + 0.2 * noise


def network():
    return nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 4), nn.Tanh())


def noisy_network():
    """With everything that has state or draws random numbers."""
    return nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.2), nn.Linear(8, 4))


class Regressor(LightningModule):
    """A module of a user's own, which knows nothing of this package."""

    def __init__(self, lr=0.01):
        super().__init__()
        self.body, self.last, self.lr = network(), nn.Linear(4, 1), lr

    def training_step(self, batch):
        return (self.last(self.body(batch[0]))[:, 0] - batch[1]).square().mean()

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.lr)


def quick_head():
    return jt.EnsembleHead(LEVELS, members=["ridge", "additive"])


def loaders(X, y, shuffle=True):
    """The first 80 rows train, and the others validate."""
    training, held_out = TensorDataset(X[:80], y[:80]), TensorDataset(X[80:], y[80:])
    return DataLoader(training, batch_size=16, shuffle=shuffle), DataLoader(held_out, batch_size=16)


def quick(X, y=None, **options):
    defaults = {"backbone": network, "folds": 3, "max_epochs": 2, "tau": 0.8, "accelerator": "cpu"}
    return cross_fit(X, y, **defaults | options)


def trainer(**options):
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    return Trainer(**quiet | {"accelerator": "cpu", "max_epochs": 2, "log_every_n_steps": 1} | options)


def pinball(y, prediction, tau):
    return torch.maximum(tau * (y - prediction), (tau - 1) * (y - prediction))


def events(run):
    return EventAccumulator(str(run), size_guidance={"scalars": 0}).Reload()


def scalars(run):
    """Each tag's (step, value) pairs, by TensorBoard's own reader."""
    reader = events(run)
    return {
        tag: [(each.step, each.value) for each in reader.Scalars(tag)] for tag in reader.Tags()["scalars"]
    }


def child(*arguments, cwd):
    """Run `children.py` in a process of its own."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, str(Path(__file__).with_name("children.py")), *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900)
