"""From a table of undated rows to a fitted model."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..._averaging.scoring import Scorer
from ..._core.options import Options
from ..._core.progress import DELAY
from ..._encoding.encoding import Encoding
from ..._encoding.leaks import notify_leaks
from ..base import Training
from ..model import uncrossed
from .basis import variables
from .effects import ROWS
from .fitting import fit_forecaster
from .model import EnsembleModel, encode
from .sample import Sample
from .settings import count_fits, families_of, notify_of_thin_tails


class HeldOut(NamedTuple):
    """The candidates' held-out predictions `(T, n, M)` of the rows given, and their weights, for the logs."""

    oof: Tensor
    weights: Tensor


def fit_undated(
    training: Training, members: Any, limits: tuple[float, float]
) -> tuple[EnsembleModel, np.ndarray, HeldOut]:
    settings, families = training.settings, families_of(members)
    encoding = Encoding.learn(training.counted, training.kinds, coded=True)
    encoded = encode(encoding, training.values)
    if training.named:
        notify_leaks(encoded[:, 0], training.y, encoding)
    given = {
        "tau": np.ravel(settings["tau"]).tolist(),
        "folds": training.folds,
        "seed": settings["random_state"],
    }
    options = Options.among(settings | given)
    notify_of_thin_tails(given["tau"], len(training.counted))

    with tqdm(desc="Fitting", disable=None, delay=DELAY, leave=False, unit="fit") as bar:
        table, is_number = variables(encoding, encoded)
        sample = Sample.of(table, is_number, encoding.names, training.y, training.weight, options, bar.update)
        bar.total = count_fits(sample, list(families))
        forecaster, found = fit_forecaster(sample, list(families.values()), limits)

    scorer = Scorer(sample.y, options.tau, options.p, sample.weight).at(sample.tested)

    def loss(average: Tensor) -> np.ndarray:
        rising = torch.from_numpy(uncrossed(average.numpy(), given["tau"]))
        return scorer.loss(rising[..., None])[:, 0].numpy()

    shown = sample.place.numpy()
    model = EnsembleModel(
        **training.description(encoding),
        weights=forecaster.weights.numpy(),
        cv_loss=loss(found.average),
        candidate_cv_loss=scorer.loss(found.candidates).numpy(),
        converged=np.full(len(given["tau"]), found.converged),
        forecaster=forecaster,
        linear_loss=None if found.linear is None else loss(found.linear),
        explained=encoded[np.unique(shown, return_index=True)[1][int(shown.min() < 0) :][:ROWS]],
    )
    oof = model.uncross(sample.by_given_row(found.average).numpy())
    if (unseen := shown < 0).any():  # a row of weight 0 is new to the model of all rows
        oof[:, unseen] = model._predict(encoded[unseen])
    return model, oof, HeldOut(sample.by_given_row(found.candidates.mT).mT, forecaster.weights)
