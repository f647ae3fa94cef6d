"""Run a study: share out its chunks, save each cell as it finishes, and write the results."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from itertools import chain

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from .._core.config import suggest
from .._core.files import local_folder
from .._core.inputs import check_count
from ._common import chunks, progress_bar
from ._dgps import DGP, DGPS, Cell
from ._experiment import Experiment, Scores
from ._measures import summarise
from ._processes import Team, join_team
from ._reporting import save_figures, tensorboard_log
from ._store import Store
from ._study import Study


def simulate(
    study: Study,
    *,
    dgps: Mapping[str, Callable[[Cell], DGP]] | None = None,
    out: str | os.PathLike[str] | None = None,
    logdir: str | os.PathLike[str] | None = None,
    device: str | torch.device = "cpu",
    chunk_size: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Run `study`; return one row for each cell, smoothing, measure and method.

    Under `torchrun` the processes share the work, the first writes the files, and all return the table.

    >>> table = jt.studies.simulate(jt.studies.Study(dgp="design2", n=50, methods="EWA", replications=4))
    >>> table["measure"].tolist()
    ['fpe', 'efpe', 'normalised_efpe', 'mse', 'correct_weight']

    Args:
        dgps: Processes of your own, by the names that `study.dgp` uses.
        out: A folder for `results.csv`, the figures and finished cells. A rerun resumes from it.
        logdir: A folder for TensorBoard.
        chunk_size: The most replications fitted in one batch; memory is bounded in any case.
        progress: Show a bar with the time remaining, on standard error.
    """
    chunk_size = None if chunk_size is None else check_count(chunk_size, "chunk_size", 1)
    experiments = _plan(study, {**DGPS, **(dgps or {})})
    out = None if out is None else local_folder(out, "out")
    team = join_team(device)
    with ExitStack() as stack:
        first = team.rank == 0
        store = Store(out) if first and out is not None else None
        log = stack.enter_context(tensorboard_log(logdir)) if first and logdir is not None else None

        saved = {
            number: summarise(experiment, scores)
            for number, experiment in enumerate(experiments)
            if store and (scores := store.load(experiment))
        }
        saved = team.gather(saved)[0]
        missing = [experiment for number, experiment in enumerate(experiments) if number not in saved]
        title = f"{len(missing)} cells to run" + (f" ({len(saved)} already saved)" if saved else "")
        work = study.replications * sum(experiment.size for experiment in missing)
        bar = stack.enter_context(progress_bar(title, work, shown=progress and first))
        fresh = _score(missing, team, chunk_size, bar)

        rows = []
        for number, experiment in enumerate(experiments):
            if number not in saved:
                scores = next(fresh)
                if store:
                    store.save(experiment, scores)
                saved[number] = summarise(experiment, scores)
            if log:
                log(saved[number])
            rows += saved[number]
        bar.close()

        table = pd.DataFrame(rows).astype({"r2": float})
        if store:
            store.save_results(study, table)
            save_figures(table, store.folder / "figures")
    return table


def _plan(study: Study, dgps: Mapping[str, Callable[[Cell], DGP]]) -> list[Experiment]:
    if not isinstance(study, Study):
        raise TypeError(f"study must be a Study, such as Study.from_yaml(path), got {type(study).__name__}")
    experiments = []
    for cell in study.cells():
        if cell.dgp not in dgps:
            raise ValueError(f"unknown dgp {cell.dgp!r}; {suggest(cell.dgp, dgps)}")
        dgp = dgps[cell.dgp](cell)
        if not isinstance(dgp, DGP):
            raise TypeError(f"the function for {cell.dgp!r} must return a DGP, got {type(dgp).__name__}")
        experiments += [Experiment(study, cell, dgp, smoothing) for smoothing in study.smoothing]
    return experiments


def _score(experiments: list[Experiment], team: Team, chunk_size: int | None, bar: tqdm) -> Iterator[Scores]:
    """Yield each experiment's scores in order. In each round every process takes one chunk."""
    tasks = [
        (experiment, chunk)
        for experiment in experiments
        for chunk in chunks(experiment.study.replications, experiment.size, chunk_size)
    ]
    for start in range(0, len(tasks), team.size):
        turn = tasks[start : start + team.size]
        mine = [experiment.score(chunk, team.device) for experiment, chunk in turn[team.rank :][:1]]
        for (experiment, chunk), scores in zip(turn, chain(*team.gather(mine)), strict=True):
            count = experiment.study.replications
            if chunk.start == 0:
                whole = {name: np.empty((count, part.shape[1]), part.dtype) for name, part in scores.items()}
            for name, part in scores.items():
                whole[name][chunk] = part
            bar.update(len(chunk) * experiment.size)
            if chunk.stop == count:
                yield whole
