"""Why Design I's published cells with p=2 and tau=0.05 differ from the exact estimator's.

    python scripts/early_stopping.py

The authors' scripts stop reweighted least squares once no coefficient changes by more than its own size.
This fits those cells by that rule, on the draws of configs/simulate/design1.yaml, and prints the median
absolute difference from the published values: with plain means, and with the 5% trimmed means that the
authors' script for DGP 3 takes.
"""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.stats import trim_mean
from torch import Tensor
from tqdm import tqdm

import jcvma_torch as jt
from jcvma_torch._core.folds import random_labels
from jcvma_torch.studies import DGPS, Study
from jcvma_torch.studies._experiment import Experiment

ROOT = Path(__file__).resolve().parents[1]
TAU = 0.05


def stopped_early(design: Tensor, y: Tensor) -> Tensor:
    """Coefficients (R, k) for designs (R, n, k), from a start at zero."""
    coef, moving = torch.zeros_like(design[:, 0]), torch.arange(len(y))
    for _ in range(100):
        rows, response, last = design[moving], y[moving, :, None], coef[moving]
        weighted = (rows * torch.where(response >= rows @ last[..., None], TAU, 1 - TAU)).mT
        coef[moving] = torch.linalg.solve(weighted @ rows, weighted @ response)[..., 0]
        moving = moving[((coef[moving] - last).abs() >= last.abs() + 0.01).any(1)]
        if not len(moving):
            break
    return coef


def normalised_efpe(experiment: Experiment) -> pd.DataFrame:
    draws = map(experiment.draw, range(experiment.study.replications))
    X, y = (torch.from_numpy(np.stack(part)) for part in zip(*draws, strict=True))
    design, n = torch.nn.functional.pad(X, (1, 0), value=1.0), experiment.cell.n
    sizes = torch.arange(1, design.shape[-1] + 1)

    def predictions(train: Tensor) -> Tensor:
        """(R, rows, M), for the nested candidates."""
        rows, response = design[:, train], y[:, train]
        return torch.cat(
            [design[..., :k] @ stopped_early(rows[..., :k], response)[..., None] for k in sizes], -1
        )

    def loss(forecasts: Tensor, rows: slice) -> Tensor:
        return jt.flexible_loss(y[:, rows, None] - forecasts[:, rows], TAU, 2).mean(1)

    full, labels = predictions(torch.arange(n)), random_labels(n, 5, 0)
    oof = torch.empty_like(full[:, :n])
    for fold in range(5):
        oof[:, labels == fold] = predictions((labels != fold).nonzero()[:, 0])[:, :n][:, labels == fold]
    misfit = n * loss(full, slice(n)).log()
    smoothed = [(-(misfit + penalty * sizes) / 2).softmax(-1) for penalty in (2, np.log(n))]
    weights = [jt.simplex_weights(oof, y[:, :n], TAU, 2), *smoothed, torch.full_like(misfit, 1 / len(sizes))]
    excess = loss(full @ torch.stack(weights, -1), slice(n, None)).numpy() - experiment.dgp.floor
    best_single = loss(full, slice(n, None)).mean(0).min().item() - experiment.dgp.floor
    means = {"plain": excess.mean(0) / best_single, "trimmed": trim_mean(excess, 0.05) / best_single}
    return pd.DataFrame({**asdict(experiment.cell), "method": experiment.study.methods, **means})


if __name__ == "__main__":
    study = Study.from_yaml(ROOT / "configs/simulate/design1.yaml")
    study = replace(study, dgp=["dgp1", "dgp3"], p=[2], tau=[TAU], methods=["JCVMA5", "SAIC", "SBIC", "EWA"])
    experiments = [Experiment(study, cell, DGPS[cell.dgp](cell), 0.0) for cell in study.cells()]
    ours = pd.concat(map(normalised_efpe, tqdm(experiments)))
    published = pd.read_csv(ROOT / "docs/published/design1.csv")
    published["dgp"] = "dgp" + published["dgp"].astype(str)
    published = published.melt(["dgp", "p", "tau", "n", "r2"], var_name="method", value_name="published")
    both = ours.merge(published)
    gaps = both[["plain", "trimmed"]].sub(both["published"], axis=0).abs()
    print(gaps.groupby([both["dgp"], both["method"]], sort=False).median().round(3))
