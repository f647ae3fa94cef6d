import io
import json
import warnings

import pandas as pd
import pytest

from jcvma_torch._cli.main import main
from jcvma_torch._core.names import IN_COMMAND


@pytest.fixture(autouse=True)
def _in_a_command():
    """Only commands read files, so the messages are those of a command."""
    token = IN_COMMAND.set(True)
    yield
    IN_COMMAND.reset(token)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


class Command:
    """`jcvma`, in a scratch folder. After each run `out` is its output and `said` its notes and errors."""

    def __init__(self, capsys, saved):
        self.capsys, self.saved = capsys, saved

    def run(self, *arguments, status=0):
        with warnings.catch_warnings(action="default"):
            code = main(list(map(str, arguments)))
        self.out, self.said = self.capsys.readouterr()
        assert code == status, self.said

    def fit(self, content, flags="", status=0):
        """Fit `units` by least squares, to model.json, and return the JSON result."""
        fixed = ["--target", "units", "--p", "2", "--json", "--out", "model.json"]
        self.run("fit", self.saved(content, "train"), *fixed, *flags.split(), status=status)
        return None if status else json.loads(self.out)

    def predict(self, content, flags="", status=0):
        self.run("predict", "model.json", self.saved(content, "new"), *flags.split(), status=status)
        if not status and "--out" not in flags:
            return pd.read_csv(io.StringIO(self.out))["prediction"].tolist()


@pytest.fixture
def jcvma(capsys, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys, saved)
