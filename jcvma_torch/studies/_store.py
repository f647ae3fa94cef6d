"""A study's folder: the scores of finished cells, the results table and a record of the study."""

import json
import os
import zipfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from .._core import __version__
from .._core.files import atomic_path
from .._io import write_csv
from ._experiment import Experiment, Scores
from ._study import Study

FORMAT = 1


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        (self.folder / "cells").mkdir(parents=True, exist_ok=True)

    def load(self, experiment: Experiment) -> Scores | None:
        """The scores that an earlier run saved for exactly this experiment, if any."""
        path = self._path(experiment)
        if not path.exists():
            return None
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                scores = dict(archive)
            version = int(scores.pop("format"))
        except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{path} is damaged; delete it, and that cell will be run again") from None
        if version != FORMAT:
            raise ValueError(
                f"{path} has format {version} and this release reads {FORMAT}; upgrade jcvma-torch"
            )
        return scores

    def save(self, experiment: Experiment, scores: Scores) -> None:
        with atomic_path(self._path(experiment)) as scratch:
            np.savez(scratch, format=FORMAT, **scores)  # type: ignore[arg-type]

    def save_results(self, study: Study, table: pd.DataFrame) -> None:
        write_csv(self.folder / "results.csv", table)
        record = {"format": FORMAT, "jcvma_torch": __version__, "study": asdict(study)}
        with atomic_path(self.folder / "study.json") as scratch:
            scratch.write_text(json.dumps(record, indent=2) + "\n")

    def _path(self, experiment: Experiment) -> Path:
        return self.folder / "cells" / f"{experiment.fingerprint}.npz"
