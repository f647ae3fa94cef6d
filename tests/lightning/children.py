"""Programs that need a process of their own: one that is killed, and one with two ranks."""

import os
import signal
import sys

import torch
from lightning.pytorch import Callback
from torch.utils.data import DataLoader, TensorDataset

from jcvma_torch.lightning import FitHead, FoldDataModule, JCVMAModule
from tests.lightning.helpers import Regressor, curved, loaders, noisy_network, quick, quick_head, trainer

LONG_RUN = {"backbone": noisy_network, "folds": 5, "max_epochs": 3, "batch_size": 16, "standardize": True}
ODD_ROWS = 61  # so that the distributed sampler repeats a row


class KillInThirdFold(Callback):
    def on_train_epoch_start(self, trainer, pl_module):
        if trainer.datamodule.fold == 2 and trainer.current_epoch == 2:
            os.kill(os.getpid(), signal.SIGKILL)


def killed(logdir):
    quick(*curved(), logdir=logdir, callbacks=[KillInThirdFold()], **LONG_RUN)


def forked(X, y):
    module, run = JCVMAModule(noisy_network(), tau=0.8), trainer(strategy="ddp_fork", devices=2, max_epochs=1)
    run.fit(module, FoldDataModule(X, y, fold=None))
    run.save_checkpoint("forked.ckpt")
    del os.environ["MASTER_PORT"]


def fitted_head(**strategy):
    """The state of `FitHead`'s head, for features that do not depend on how the batches are shared out."""
    torch.manual_seed(0)
    callback, data = FitHead(quick_head(), "body"), (part.float() for part in curved(121))
    trainer(callbacks=[callback], max_epochs=1, **strategy).fit(Regressor(lr=0), *loaders(*data))
    return callback.head.state_dict()


def two_ranks():
    X, y = curved(ODD_ROWS)
    if "LOCAL_RANK" not in os.environ:
        forked(X, y)
        torch.save(fitted_head(strategy="ddp_fork", devices=2), "forked-head.pt")
        del os.environ["MASTER_PORT"]
    # The second rank's validation rows, the odd ones, all have weight 0.
    validation = DataLoader(TensorDataset(X[:8], y[:8], 1 - torch.arange(8.0) % 2), batch_size=2)
    ddp = {"strategy": "ddp", "devices": 2}
    seen = {"head": fitted_head(**ddp)}
    for name in ("trained", "frozen"):
        torch.manual_seed(int(os.environ.get("LOCAL_RANK", 0)))
        module = JCVMAModule(noisy_network().requires_grad_(name == "trained"), tau=0.8)
        run = trainer(**ddp)
        # Each rank has 31 rows, so its last batch has 3: fewer than the folds and the features.
        run.fit(module, DataLoader(TensorDataset(X, y), batch_size=14, shuffle=True), validation)
        seen[name] = module.state_dict()
    fit = quick(X, y, backbone=noisy_network, logdir="run", batch_size=16, **ddp)
    seen["val_loss"] = run.callback_metrics["val_loss"]
    torch.save(seen | {"cross_fit": fit.predict(X)}, f"rank-{run.global_rank}.pt")
    run.strategy.barrier()


if __name__ == "__main__":
    {"killed": killed, "two_ranks": two_ranks}[sys.argv[1]](*sys.argv[2:])
