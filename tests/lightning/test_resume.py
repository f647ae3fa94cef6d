import os
import signal
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset

from jcvma_torch.lightning import CrossFit, JCVMAModule

from .children import LONG_RUN
from .helpers import child, curved, network, quick, scalars

X, y = curved()
FIXTURES = Path(__file__).with_name("version1")


def counting(folds):
    return [LambdaCallback(on_train_start=lambda trainer, _: folds.append(trainer.datamodule.fold))]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_run_killed_in_its_third_fold_resumes_to_the_uninterrupted_result(tmp_path):
    process = child("killed", "run", cwd=tmp_path)
    assert process.returncode == -signal.SIGKILL, process.stderr
    assert sorted(path.parent.name for path in Path("run").rglob("*.pt")) == ["fold-1", "fold-2"]

    trained = []
    resumed = quick(X, y, logdir="run", callbacks=counting(trained), **LONG_RUN)
    whole = quick(X, y, logdir="whole", **LONG_RUN)
    assert trained == [2, 3, 4]
    for name in ("weights", "cv_loss", "oof"):
        assert torch.equal(getattr(resumed, name), getattr(whole, name))
    assert torch.equal(resumed.predict(X), whole.predict(X))
    for run in ("overall", "fold-2", "fold-3"):
        assert scalars(f"run/{run}") == scalars(f"whole/{run}")


def test_a_finished_run_is_not_trained_or_logged_again():
    first, log, trained = quick(X, y, logdir="run"), scalars("run/fold-1"), []
    again = quick(X, y, logdir="run", callbacks=counting(trained), enable_model_summary=True, batch_size=256)
    assert trained == [] and scalars("run/fold-1") == log
    assert torch.equal(again.predict(X), first.predict(X))


class Doubled(nn.Sequential):
    def forward(self, rows):
        return 2 * super().forward(rows)

    def _get_name(self):
        return "Sequential"


def other_start():
    torch.rand(1)
    return network()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    logdir = tmp_path_factory.mktemp("finished")
    quick(X, y, logdir=logdir)
    return logdir


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X.where(X[50, 2] != X, 0)}, "X differs"),
        ({"y": y + 1e-9}, "y differs"),
        ({"raw": X[:, :2]}, "raw differs"),
        ({"sample_weight": y.abs()}, "sample_weight differs"),
        ({"tau": 0.5}, "tau was 0.8 and is now 0.5"),
        ({"folds": 12}, "folds differs"),
        ({"seed": 1}, "seed was 0"),
        ({"candidates": "subsets"}, "candidates differs"),
        ({"max_epochs": 3}, "max_epochs was 2 and is now 3"),
        ({"lr": 0.1}, "lr was"),
        ({"precision": "64-true"}, "precision was None"),
        ({"callbacks": [EarlyStopping("train_loss")]}, "callbacks was None"),
        ({"backbone": None}, "backbone differs"),
        ({"backbone": lambda: nn.Linear(3, 4)}, "backbone differs"),
        ({"backbone": other_start}, "initial state differs"),
        ({"backbone": lambda: Doubled(*network())}, "initial state differs"),
    ],
)
def test_a_folder_of_other_data_or_settings_is_refused_untouched(finished, change, message):
    before = contents(finished)
    with pytest.raises(ValueError, match=message):
        quick(**{"X": X, "y": y, "logdir": finished} | change)
    assert contents(finished) == before


def test_finished_folds_alone_guard_the_folder_and_every_item_of_a_dataset_counts():
    quick(TensorDataset(X, y), logdir="run")
    os.remove("run/cross_fit.pt")
    with pytest.raises(ValueError, match="X differs"):
        quick(TensorDataset(X.where(X[59, 0] != X, 0), y), logdir="run")


def test_other_people_s_files_in_the_folder_are_kept():
    theirs = Path("run/fold-1/events.out.tfevents.1.host")
    theirs.parent.mkdir(parents=True)
    theirs.touch()
    quick(X, y, logdir="run")
    assert theirs.exists()


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_results_load_without_running_code(precision):
    fit = quick(X, y, logdir="run", standardize=True, precision=precision, tau=[0.2, 0.8])
    fit.save("fit.pt")
    assert [torch.load(path, weights_only=True)["version"] for path in Path().rglob("*.pt")] == [1] * 5
    for path in ("run", "fit.pt"):
        assert torch.equal(CrossFit.load(path, backbone=network).predict(X), fit.predict(X))


def test_bad_files_are_named(finished):
    with pytest.raises(ValueError, match="pass the function"):
        CrossFit.load(finished)
    with pytest.raises(ValueError, match="does not build the network"):
        CrossFit.load(finished, backbone=lambda: nn.Linear(3, 4))
    with pytest.raises(ValueError, match="not a cross_fit file"):
        CrossFit.load(finished / "fold-1" / "fold.pt")
    torch.save(torch.load(finished / "cross_fit.pt") | {"version": 2}, "newer.pt")
    with pytest.raises(ValueError, match="upgrade"):
        CrossFit.load("newer.pt")
    torch.save(torch.load(finished / "cross_fit.pt") | {"weights": network()}, "pickled.pt")
    Path("cut.pt").write_bytes((finished / "cross_fit.pt").read_bytes()[:500])
    for path in ("pickled.pt", "cut.pt"):
        with pytest.raises(ValueError, match=f"{path} is damaged"):
            CrossFit.load(path, backbone=network)


def version1_run(logdir):
    """The call that wrote the fixtures. Nothing in it is random, so it is the same on every platform."""

    def fixed():
        layer = nn.Linear(2, 2)
        layer.load_state_dict({"weight": torch.tensor([[1, -0.5], [0.5, 1]]), "bias": torch.tensor([0, 1.0])})
        return nn.Sequential(layer, nn.Tanh())

    rows = torch.tensor([[k % 7, k % 5] for k in range(24)], dtype=torch.float64)
    target, trained = (rows[:, 0] - 3).abs() + rows[:, 1], []
    options = {"folds": torch.arange(24) % 2, "standardize": True, "callbacks": counting(trained)}
    return quick(rows, target, backbone=fixed, logdir=logdir, **options), rows, fixed, trained


def test_version_1_files_load_and_resume():
    expected = torch.load(FIXTURES / "predictions.pt")
    for fold in ("fold-1", "fold-2"):
        Path("run", fold).mkdir(parents=True)
        Path("run", fold, "fold.pt").write_bytes((FIXTURES / f"{fold}.pt").read_bytes())
    resumed, rows, fixed, trained = version1_run("run")
    assert trained == []
    assert_close(resumed.predict(rows), expected["cross_fit"], rtol=0, atol=1e-4)
    assert_close(
        CrossFit.load(FIXTURES, backbone=fixed).predict(rows), expected["cross_fit"], rtol=0, atol=1e-4
    )
    module = JCVMAModule.load_from_checkpoint(FIXTURES / "module.ckpt", backbone=fixed(), weights_only=True)
    assert_close(module(rows), expected["module"], rtol=0, atol=1e-4)
