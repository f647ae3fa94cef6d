"""One cell under one smoothing: draw its replications, fit them in a batch, and score each one."""

import hashlib
import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import torch

from .._api.methods import fit_methods
from .._core.candidates import is_set
from .._core.loss import mean_loss
from ._common import SET_CANDIDATES, one_mask
from ._dgps import DGP, Cell
from ._study import Study

# One row for each replication. `fpe`, `converged`, and if the truth is known `mse` and `correct_weight`,
# have a column for each method; `candidate_fpe` has one for each candidate.
Scores = dict[str, np.ndarray]


@dataclass(frozen=True)
class Experiment:
    study: Study
    cell: Cell
    dgp: DGP
    smoothing: Literal["auto"] | float

    @cached_property
    def columns(self) -> int:
        return self.draw(0)[0].shape[1]

    @cached_property
    def candidates(self) -> torch.Tensor | str:
        """The mask `(M, K)`, or the name of a set."""
        given = self.dgp.candidates
        return given if is_set(given) else one_mask(given, self.columns)

    @property
    def size(self) -> int:
        """Roughly the numbers held, and the work done, for one replication."""
        count = SET_CANDIDATES if isinstance(self.candidates, str) else len(self.candidates)
        return (self.cell.n + self.study.test_size) * (count + self.columns)

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that changes the scores. The first draw stands for the DGP's code."""
        study, dgp = self.study, self.dgp
        settings = [asdict(self.cell), self.smoothing, study.methods, study.replications, study.seed]
        candidates = self.candidates if isinstance(self.candidates, str) else self.candidates.tolist()
        digest = hashlib.sha256(json.dumps([*settings, candidates]).encode())
        for array in (*self.draw(0), () if dgp.coefficients is None else dgp.coefficients):
            digest.update(np.asarray(array, "<f4").tobytes())  # single precision hides a machine's rounding
        return digest.hexdigest()[:20]

    @cached_property
    def _entropy(self) -> list[int]:
        cell = hashlib.sha256(json.dumps(asdict(self.cell)).encode()).digest()
        return [self.study.seed, int.from_bytes(cell[:16], "little")]

    def draw(self, replication: int) -> tuple[np.ndarray, np.ndarray]:
        """Training then test rows, from a stream that the seed, the cell and `replication` alone decide."""
        rows = self.cell.n + self.study.test_size
        rng = np.random.Generator(
            np.random.PCG64(np.random.SeedSequence(self._entropy, spawn_key=[replication]))
        )
        X, y = (np.asarray(part, float) for part in self.dgp.draw(rng, rows))
        if X.ndim != 2 or len(X) != rows or y.shape != (rows,):
            raise ValueError(
                f"the draw of {self.cell.dgp} must give X ({rows}, K) and y ({rows},), "
                f"got {X.shape} and {y.shape}"
            )
        if not (np.isfinite(X).all() and np.isfinite(y).all()):
            raise ValueError(f"replication {replication} of {self.cell} drew NaN or infinity")
        if self.dgp.coefficients is not None and np.shape(self.dgp.coefficients) != (X.shape[1] + 1,):
            raise ValueError(
                f"the coefficients of {self.cell.dgp} must be an intercept and {X.shape[1]} slopes, "
                f"got shape {np.shape(self.dgp.coefficients)}"
            )
        return X, y

    def score(self, replications: range, device: torch.device) -> Scores:
        n, tau, p = self.cell.n, self.cell.tau, self.cell.p
        X, y = (
            torch.from_numpy(np.stack(part)).to(device)
            for part in zip(*map(self.draw, replications), strict=True)
        )
        fits = fit_methods(
            X[:, :n],
            y[:, :n],
            methods=self.study.methods,
            tau=tau,
            p=p,
            candidates=self.candidates,
            smoothing=self.smoothing,
            seed=self.study.seed,
        ).values()

        def test_loss(coef: torch.Tensor, intercept: torch.Tensor) -> torch.Tensor:
            return mean_loss(X[:, n:] @ coef.mT + intercept[:, None], y[:, n:], None, tau, p)

        coef, intercept, weights, converged = (
            torch.stack([getattr(fit, name) for fit in fits], 1)
            for name in ("coef", "intercept", "weights", "converged")
        )
        shared = next(iter(fits))
        scores = {
            "fpe": test_loss(coef, intercept),
            "candidate_fpe": test_loss(shared.candidate_coef, shared.candidate_intercept),
            "converged": converged,
        }
        if self.dgp.coefficients is not None:
            truth = X.new_tensor(self.dgp.coefficients)
            correct = (shared.candidates | (truth[1:] == 0)).all(-1)
            scores["mse"] = (intercept - truth[0]).square() + (coef - truth[1:]).square().sum(-1)
            scores["correct_weight"] = (weights * correct[:, None]).sum(-1)
        return {name: values.cpu().numpy() for name, values in scores.items()}
