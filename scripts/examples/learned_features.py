"""Compare ways to predict, by their loss on test rows, and print a Markdown table.

    python scripts/examples/learned_features.py [--seeds 0 1 2 3 4] [--tau 0.9] [--p 1]

The neural methods share one network, optimiser, schedule, batch size and number of epochs.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import lightning
import torch
from sklearn.datasets import load_diabetes, make_friedman1
from torch import Tensor, nn

import jcvma_torch as jt
from jcvma_torch.lightning import FoldDataModule, JCVMAModule, cross_fit

HIDDEN, FEATURES = 32, 8
# Chosen on Friedman's function with seeds 100 and 101, which the table does not use.
EPOCHS, BATCH_SIZE, LR, WEIGHT_DECAY = 60, 256, 0.06, 0.5
FRIEDMAN_TEST_ROWS = 5000
DIABETES_TEST_SHARE = 0.25


@dataclass(frozen=True)
class Task:
    X: Tensor
    y: Tensor
    X_test: Tensor
    tau: float
    p: int
    seed: int

    def network(self) -> nn.Module:
        return nn.Sequential(
            nn.Linear(self.X.shape[1], HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, FEATURES), nn.SiLU()
        )

    def train(self, module: lightning.LightningModule) -> Tensor:
        data = FoldDataModule(self.X, self.y, fold=None, batch_size=BATCH_SIZE, seed=self.seed)
        quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
        lightning.Trainer(max_epochs=EPOCHS, accelerator="cpu", logger=False, **quiet).fit(module, data)
        return module(self.X_test).detach()


class OrdinaryHead(lightning.LightningModule):
    """The network under a linear layer, trained on the flexible loss."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.model = nn.Sequential(task.network(), nn.Linear(FEATURES, 1), nn.Flatten(0))
        self.loss = jt.FlexibleLoss(task.tau, task.p)

    def forward(self, X: Tensor) -> Tensor:
        return self.model(X)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self.loss(self(batch[0]), batch[1])

    def configure_optimizers(self) -> dict[str, object]:
        optimizer = torch.optim.AdamW(self.parameters(), lr=LR, weight_decay=WEIGHT_DECAY)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
            optimizer, self.trainer.estimated_stepping_batches
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def raw_columns(task: Task) -> Tensor:
    return jt.jcvma(task.X, task.y, task.tau, task.p, seed=task.seed).predict(task.X_test)


def ordinary_head(task: Task) -> Tensor:
    return task.train(OrdinaryHead(task))


def end_to_end(task: Task) -> Tensor:
    options = {"tau": task.tau, "p": task.p, "seed": task.seed, "lr": LR, "weight_decay": WEIGHT_DECAY}
    return task.train(JCVMAModule(task.network(), **options))


def cross_fitted(objective: str, task: Task) -> Tensor:
    options = {"tau": task.tau, "p": task.p, "seed": task.seed, "lr": LR, "weight_decay": WEIGHT_DECAY}
    training = {"batch_size": BATCH_SIZE, "max_epochs": EPOCHS, "accelerator": "cpu", "progress": False}
    fit = cross_fit(task.X, task.y, backbone=task.network, objective=objective, **options, **training)
    return fit.predict(task.X_test)


METHODS: dict[str, Callable[[Task], Tensor]] = {
    "JCVMA, raw columns": raw_columns,
    "Ordinary head": ordinary_head,
    "End to end": end_to_end,
    "`cross_fit`": partial(cross_fitted, "head"),
    '`cross_fit`, `"jcv"`': partial(cross_fitted, "jcv"),
}


def friedman(n: int, seed: int) -> tuple[Tensor, Tensor, int]:
    """Friedman (1991): ten uniform inputs, of which five matter, and standard normal noise."""
    X, y = make_friedman1(n + FRIEDMAN_TEST_ROWS, noise=1.0, random_state=seed)
    return torch.tensor(X), torch.tensor(y), n


def diabetes(seed: int) -> tuple[Tensor, Tensor, int]:
    """Efron, Hastie, Johnstone and Tibshirani (2004): 442 patients, split at random."""
    X, y = map(torch.tensor, load_diabetes(return_X_y=True))
    rows = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
    return X[rows], y[rows], round((1 - DIABETES_TEST_SHARE) * len(y))


DATA = {
    "Friedman, n=200": partial(friedman, 200),
    "Friedman, n=1000": partial(friedman, 1000),
    "Diabetes": diabetes,
}


def held_out_losses(X: Tensor, y: Tensor, n: int, tau: float, p: int, seed: int) -> list[float]:
    """Each method's loss, in the units of `y`, after training on the first `n` rows."""
    X = ((X - X[:n].mean(0)) / X[:n].std(0)).float()
    center, scale = y[:n].mean(), y[:n].std()
    task = Task(X[:n], ((y[:n] - center) / scale).float(), X[n:], tau, p, seed)
    losses = []
    for method in METHODS.values():
        torch.manual_seed(seed)
        losses.append(jt.flexible_loss(y[n:] - (center + scale * method(task)), tau, p).mean().item())
    return losses


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--tau", type=float, default=0.9)
    parser.add_argument("--p", type=int, default=1)
    args = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")

    print(f"| Data | {' | '.join(METHODS)} | Last two / better of first two |")
    print("|---" * (len(METHODS) + 2) + "|")
    for name, draw in DATA.items():
        losses = torch.tensor([held_out_losses(*draw(seed), args.tau, args.p, seed) for seed in args.seeds])
        means, errors = losses.mean(0), losses.std(0) / len(losses) ** 0.5
        cells = [f"{mean:.3f} ± {error:.3f}" for mean, error in zip(means, errors, strict=True)]
        ratios = ", ".join(f"{ratio:.3f}" for ratio in means[-2:] / means[:2].min())
        print(f"| {name} | {' | '.join(cells)} | {ratios} |", flush=True)
    print(f"\nMean test loss ± its standard error over the seeds; {time.process_time():.0f} s of CPU.")


if __name__ == "__main__":
    main()
