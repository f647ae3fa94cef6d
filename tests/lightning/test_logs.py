"""The event files, read back with TensorBoard's own reader."""

import json
import os

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

import jcvma_torch as jt
from jcvma_torch._cli.main import main
from jcvma_torch._report.tensorboard import MAX_CANDIDATES, log_fit

from .helpers import curved, events, pinball, quick, scalars

X, y = curved()
LABELS = torch.arange(60) % 3


def hparams(run):
    content = events(run).PluginTagToContent("hparams")["_hparams_/session_start_info"]
    values = HParamsPluginData.FromString(content).session_start_info.hparams
    return {name: getattr(value, value.WhichOneof("kind")) for name, value in values.items()}


def last(log, prefix):
    return [log[tag][-1][1] for tag in sorted(log) if tag.startswith(prefix)]


def assert_logs_describe(folder, fit, weight):
    average, fold_losses = fit.oof @ fit.weights, []
    for run, rows in {"overall": LABELS >= 0, **{f"fold-{j + 1}": j == LABELS for j in range(3)}}.items():
        log, share = scalars(f"{folder}/{run}"), weight * rows / weight[rows].sum()
        fold_losses.append(float(share @ pinball(y, average, 0.8)))
        assert last(log, "cv_loss") == pytest.approx(fold_losses[-1:])
        assert last(log, "loss_by_candidate/") == pytest.approx(
            (share @ pinball(y[:, None], fit.oof, 0.8)).tolist()
        )
        assert last(log, "coverage/") == pytest.approx([float(share @ (y <= average).double()), 0.8])
        assert hparams(f"{folder}/{run}").items() >= {"tau": 0.8, "p": 1, "folds": 3}.items()
    log = scalars(f"{folder}/overall")
    assert last(log, "cv_loss") == pytest.approx([fit.cv_loss.item()])
    assert last(log, "weight/") == pytest.approx(fit.weights.tolist())
    assert log["fold_loss"] == [(j, pytest.approx(fold_losses[j])) for j in (1, 2, 3)]


def test_cross_fit_logs_a_run_for_each_fold_and_one_for_the_whole():
    fit = quick(X, y, folds=LABELS, logdir="run", max_epochs=5, evaluations=3, validation_fraction=0.2)
    assert sorted(os.listdir("run")) == ["cross_fit.pt", "fold-1", "fold-2", "fold-3", "overall"]
    assert_logs_describe("run", fit, torch.ones_like(y))
    overall, fold = scalars("run/overall"), scalars("run/fold-2")
    assert [step for step, _ in overall["cv_loss"]] == [2, 4, 5]
    assert "weight/5 learned, raw" in overall
    assert (
        [step for step, _ in fold["train_loss"]] == [step for step, _ in fold["val_loss"]] == [1, 2, 3, 4, 5]
    )
    assert hparams("run/overall").items() >= {"lr": 0.01, "max_epochs": 5, "objective": "head"}.items()


def test_the_curve_at_an_epoch_is_the_criterion_of_a_run_stopped_there():
    def stop(epochs):
        def check(trainer, _):
            trainer.should_stop = trainer.current_epoch + 1 >= epochs[trainer.datamodule.fold]

        return [LambdaCallback(on_train_epoch_end=check)]

    quick(X, y, logdir="run", max_epochs=6, lr=0.1, callbacks=stop([1, 6, 6]))
    stopped = quick(X, y, max_epochs=6, lr=0.1, callbacks=stop([1, 3, 3]))
    curve = dict(scalars("run/overall")["cv_loss"])
    assert curve[3] == pytest.approx(stopped.cv_loss.item()) and curve[3] != pytest.approx(curve[6])


def test_a_plain_fit_is_logged_in_the_same_way_and_each_in_its_own_folder():
    options = {"tau": 0.8, "p": 1, "folds": LABELS, "sample_weight": y.abs()}
    fit = jt.jcvma(X, y, **options)
    folders = [log_fit("logs", fit, y, columns=["a", "km/h", "c"], **options) for _ in range(2)]
    assert [folder.name for folder in folders] == ["fit-1", "fit-2"]
    assert_logs_describe(folders[1], fit, y.abs())
    assert "weight/2 + km_h" in scalars(folders[0] / "overall")


def test_levels_have_their_own_tags_and_expectiles_have_no_coverage():
    fit = quick(X, y, tau=[0.1, 0.9], p=2, logdir="run")
    log = scalars("run/overall")
    assert last(log, "cv_loss/tau=") == pytest.approx(fit.cv_loss.tolist())
    assert last(log, "coverage") == []


def test_many_folds_and_candidates_do_not_flood_the_page():
    wide = torch.cat([X, X**2, X[:, :1] ** 3], 1)
    fit = jt.jcvma(wide, y, candidates="subsets", folds=30, p=2)
    folder = log_fit("logs", fit, y, tau=0.5, p=2, folds=30)
    log = scalars(folder / "overall")
    assert os.listdir(folder) == ["overall"] and len(log["fold_loss"]) == 30
    assert len(last(log, "weight/")) == MAX_CANDIDATES and sum(last(log, "weight/")) == pytest.approx(1)


def test_the_fit_command_logs_its_result(capsys):
    pd.DataFrame(X.numpy(), columns=["a", "b", "c"]).assign(y=y.numpy()).to_csv("table.csv", index=False)
    assert main(["fit", "table.csv", "--target", "y", "--tau", "0.8", "--logdir", "logs", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert last(scalars("logs/fit-1/overall"), "cv_loss") == pytest.approx([printed["cv_loss"]])
    folds = [last(scalars(f"logs/fit-1/fold-{j}"), "cv_loss")[0] for j in range(1, 6)]
    assert sum(folds) / 5 == pytest.approx(printed["cv_loss"])
