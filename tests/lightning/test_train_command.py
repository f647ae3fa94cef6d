import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import jcvma_torch as jt
from jcvma_torch._cli.main import main

from .helpers import ROOT, curved, scalars

X, y = curved()


def config(**keys):
    table = pd.DataFrame(X.numpy(), columns=["a", "b", "c"]).assign(kind=["p", "q", "r"] * 20, y=y.numpy())
    table.to_csv("table.csv", index=False)
    content = {"data": {"file": "table.csv", "target": "y"}, "folds": 3, "training": {"max_epochs": 2}}
    Path("train.yaml").write_text(yaml.safe_dump(content | keys))
    return "train.yaml"


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs" / "train").glob("*.yaml")), ids=lambda path: path.name
)
def test_the_example_configs_run(path, capsys):
    content = yaml.safe_load(path.read_text())
    content["training"]["max_epochs"] = 2
    Path("short.yaml").write_text(yaml.safe_dump(content))
    assert main(["train", "short.yaml", "--progress"]) == 0
    printed = capsys.readouterr()
    assert "fold 5/5: 100%" in printed.err and "jcvma: warning" not in printed.err
    logged = [
        values[-1][1] for tag, values in scalars(f"{content['logdir']}/overall").items() if "cv_loss" in tag
    ]
    shown = [float(line.split()[3]) for line in printed.out.splitlines() if line.startswith("tau=")]
    assert shown and shown == pytest.approx(logged, rel=1e-5)


def test_without_a_network_it_is_jcvma(capsys):
    path = config(network=None, tau=0.8, data={"file": "table.csv", "target": "y", "drop": "kind"})
    assert main(["train", path, "--json", "--predict", "table.csv", "--out", "out.csv"]) == 0
    printed, expected = json.loads(capsys.readouterr().out), jt.jcvma(X, y, 0.8, folds=3)
    assert printed["weights"] == pytest.approx(expected.weights.tolist())
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], expected.predict(X))


def test_a_finished_run_predicts_a_new_table_without_training(capsys):
    path = config(tau=[0.4, 0.5], logdir="run")
    assert main(["train", path, "--json", "--predict", "table.csv", "--out", "all.csv"]) == 0
    assert json.loads(capsys.readouterr().out)["candidates"][3:5] == ["+ c", "+ kind=q, kind=r"]
    pd.read_csv("table.csv").iloc[:5, -2::-1].to_csv("new.csv", index=False)
    assert main(["train", path, "--progress", "--predict", "new.csv", "--out", "some.csv"]) == 0
    assert "fold" not in capsys.readouterr().err
    everything, some = (pd.read_csv(name).filter(like="prediction") for name in ("all.csv", "some.csv"))
    np.testing.assert_allclose(some, everything[:5], atol=1e-3)
    assert (everything["prediction_0.4"] <= everything["prediction_0.5"]).all()


@pytest.mark.parametrize(
    ("keys", "flags", "message"),
    [
        ({"training": {"max_epoch": 2}}, [], "did you mean 'max_epochs'"),
        ({"training": {"patience": 2}}, [], "needs a validation_fraction"),
        ({"training": {"accelerator": "abacus"}}, [], "abacus"),
        ({"network": {"layers": [10**9]}}, [], "from 1 to 4096"),
        ({"data": {"file": "table.csv"}}, [], "give a file and its target"),
        ({"data": {"file": "table.csv", "target": "yy"}}, [], "yy"),
        ({"tau": 90}, [], "tau must be"),
        ({"logdir": "table.csv"}, [], "logdir must be a folder"),
        ({}, ["--predict", "table.csv"], "go together"),
        ({}, ["--predict", "train.yaml", "--out", "table.csv"], "also an input"),
    ],
)
def test_a_bad_config_gives_one_line(keys, flags, message, capsys):
    assert main(["train", config(**keys), *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_package_and_a_plain_fit_s_log_do_not_import_lightning():
    code = "import sys, jcvma_torch, jcvma_torch._report.tensorboard; print('lightning' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stdout
        == "False\n"
    )
