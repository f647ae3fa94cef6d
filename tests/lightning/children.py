"""Programs that need a process of their own: one that is killed, and one with two ranks."""

import os
import signal
import sys

import torch
from lightning.pytorch import Callback
from torch.utils.data import DataLoader, TensorDataset

from jcvma_torch.lightning import JCVMAModule
from tests.lightning.helpers import curved, noisy_network, quick, trainer

LONG_RUN = {"backbone": noisy_network, "folds": 5, "max_epochs": 3, "batch_size": 16, "standardize": True}
ODD_ROWS = 61  # so that the distributed sampler repeats a row


class KillInThirdFold(Callback):
    def on_train_epoch_start(self, trainer, pl_module):
        if trainer.datamodule.fold == 2 and trainer.current_epoch == 2:
            os.kill(os.getpid(), signal.SIGKILL)


def killed(logdir):
    quick(*curved(), logdir=logdir, callbacks=[KillInThirdFold()], **LONG_RUN)


def two_ranks():
    X, y = curved(ODD_ROWS)
    ddp = {"strategy": "ddp", "devices": 2}
    seen = {}
    for name in ("trained", "frozen"):
        torch.manual_seed(int(os.environ.get("LOCAL_RANK", 0)))
        module = JCVMAModule(noisy_network().requires_grad_(name == "trained"), tau=0.8)
        run = trainer(**ddp)
        # Each rank has 31 rows, so its last batch has 3: fewer than the folds and the features.
        run.fit(module, DataLoader(TensorDataset(X, y), batch_size=14, shuffle=True))
        seen[name] = module.state_dict()
    fit = quick(X, y, backbone=noisy_network, logdir="run", batch_size=16, **ddp)
    torch.save(seen | {"cross_fit": fit.predict(X)}, f"rank-{run.global_rank}.pt")
    run.strategy.barrier()


if __name__ == "__main__":
    {"killed": killed, "two_ranks": two_ranks}[sys.argv[1]](*sys.argv[2:])
