"""Small data, networks and readers that the tests and their child processes share."""

import os
import subprocess
import sys
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from jcvma_torch.lightning import cross_fit

ROOT = Path(__file__).resolve().parents[2]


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
