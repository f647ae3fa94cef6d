import dataclasses
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from jcvma_torch._cli.main import main
from jcvma_torch.studies import DGP, Study, simulate

ROOT = Path(__file__).parents[2]
SMALL = Study(dgp="dgp1", n=30, r2=[0.2, 0.5, 0.8], p=2, tau=0.3, methods=["JCVMA5", "SBIC"], replications=9)
# DGP 1, which notes who draws each cell and can die in the middle of the second.
WATCHED = """
import dataclasses, itertools, os, pathlib, signal
from jcvma_torch import studies

def watched(cell):
    dgp, calls = studies.DGPS["dgp1"](cell), itertools.count()
    def draw(rng, rows):
        if next(calls) == 4:
            pathlib.Path(__file__).with_name(f"drew-{os.environ.get('RANK', '')}-{cell.r2}").touch()
            if cell.r2 == 0.5 and "DIE" in os.environ:
                os.kill(os.getpid(), signal.SIGKILL)
        return dgp.draw(rng, rows)
    return dataclasses.replace(dgp, draw=draw)

DGPS = {"dgp1": watched}
if "RANK" in os.environ:  # the command's study is then not the first of its process
    for seed in (1, 2):
        studies.simulate(studies.Study(dgp="dgp1", n=10, r2=0.5, methods="EWA", replications=2, seed=seed))
"""


@pytest.fixture
def command(tmp_path):
    (tmp_path / "study.yaml").write_text(json.dumps(dataclasses.asdict(SMALL)))
    (tmp_path / "watched.py").write_text(WATCHED)
    paths = [str(tmp_path / name) for name in ("study.yaml", "watched.py", "out")]
    return ["simulate", paths[0], "--dgps", paths[1], "--out", paths[2]]


def assert_same_as_one_process(folder):
    written = pd.read_csv(folder / "results.csv", converters={"value": float, "se": float})
    np.testing.assert_array_equal(written[["value", "se"]], simulate(SMALL)[["value", "se"]])


def noise(cell, spread=1.0):
    """Nothing to learn: with squared loss, a mean of n rows has an MSE of spread^2 / n."""

    def draw(rng, rows):
        return rng.normal(size=(rows, 1)), spread * rng.normal(size=rows)

    return DGP(draw=draw, floor=spread**2 / 2, coefficients=[0, 0])


def test_a_users_process_gives_the_measures_that_theory_predicts():
    study = Study(dgp="noise", n=10, p=2, methods=["sample", "largest"], replications=4000)
    table = simulate(study, dgps={"noise": noise}).set_index(["measure", "method"])
    with_slope = 0.1 + 1.1 / 7  # (1 + 1/n) (1 + 1/(n - 3)) - 1, for one normal column
    expected = {
        ("mse", "sample"): 0.1,
        ("fpe", "sample"): 0.55,
        ("efpe", "largest"): with_slope / 2,
        ("normalised_efpe", "largest"): with_slope / 0.1,
    }
    for key, value in expected.items():
        assert abs(table["value"][key] - value) < 3 * table["se"][key] < 0.2 * value
    assert table["value"]["correct_weight", "largest"] == 1


def test_design2_agrees_with_the_independent_solution():
    study = dataclasses.replace(Study.from_yaml(ROOT / "configs/simulate/design2.yaml"), n=100)
    table = simulate(study).assign(folds=lambda table: table["method"].str[5:].astype(int))
    table = table.merge(pd.read_csv(ROOT / "docs/published/design2.csv"))
    for measure, exact in [("mse", "exact_mse"), ("correct_weight", "exact_weight")]:
        rows = table[table["measure"] == measure]
        assert len(rows) == 8
        assert ((rows["value"] - rows[exact]).abs() < 4 * np.hypot(rows["se"], rows[f"{exact}_se"])).all()


def test_design1_agrees_with_the_published_figures():
    study = Study(dgp=["dgp1", "dgp2", "dgp3"], n=50, r2=[0.3, 0.8])
    table = simulate(study).query("measure == 'normalised_efpe'")
    published = pd.read_csv(ROOT / "docs/published/design1.csv")
    published["dgp"] = "dgp" + published["dgp"].astype(str)
    table = table.merge(published.melt(["dgp", "p", "tau", "n", "r2"], var_name="method", value_name="paper"))
    assert len(table) == 30
    assert ((table["value"] - table["paper"]).abs() < 4 * np.sqrt(2) * table["se"]).all()


def test_a_cell_depends_on_neither_chunks_nor_the_rest_of_the_study():
    study = dataclasses.replace(SMALL, p=[1, 2], smoothing=[0, "auto"])
    whole = simulate(study)
    for chunk_size in (1, 4):
        pd.testing.assert_frame_equal(simulate(study, chunk_size=chunk_size), whole, rtol=1e-10, atol=0)
    alone = simulate(dataclasses.replace(SMALL, r2=0.5, methods="JCVMA5"))
    within = whole.query("r2 == 0.5 and p == 2 and smoothing == '0' and method == 'JCVMA5'")
    np.testing.assert_allclose(alone["value"], within["value"], rtol=1e-10)
    assert not np.allclose(simulate(dataclasses.replace(study, seed=1))["value"], whole["value"])


def test_two_processes_share_the_work_and_give_the_same_table(command, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    run = subprocess.run(
        [sys.executable, *launcher, f"--master-port={port}", "-m", "jcvma_torch", *command],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("results.csv") == 1
    assert sorted(path.name for path in tmp_path.glob("drew-*")) == ["drew-0-0.2", "drew-0-0.8", "drew-1-0.5"]
    assert_same_as_one_process(tmp_path / "out")


def test_a_killed_run_resumes_and_gives_the_same_table(command, tmp_path, capsys):
    killed = subprocess.run([sys.executable, "-m", "jcvma_torch", *command], env=os.environ | {"DIE": "1"})
    assert killed.returncode == -9 and not (tmp_path / "out" / "results.csv").exists()
    (tmp_path / "drew--0.2").unlink()
    assert main(command) == 0
    assert "2 cells to run (1 already saved)" in capsys.readouterr().err
    assert not (tmp_path / "drew--0.2").exists()
    assert_same_as_one_process(tmp_path / "out")


def test_saved_cells_are_not_reused_after_a_change(tmp_path, monkeypatch):
    monkeypatch.setattr("jcvma_torch.studies._simulate.save_figures", lambda *_: None)
    study = Study(dgp="noise", n=10, methods="EWA", replications=3)
    changes = [{}, {"seed": 1}, {"replications": 4}, {"methods": "SAIC"}, {"test_size": 5}, {"smoothing": 1}]
    for change in changes:
        simulate(dataclasses.replace(study, **change), dgps={"noise": noise}, out=tmp_path)
    simulate(study, dgps={"noise": lambda cell: noise(cell, 2.0)}, out=tmp_path)
    simulate(
        study, dgps={"noise": lambda cell: dataclasses.replace(noise(cell), candidates=[[0]])}, out=tmp_path
    )
    assert len(list((tmp_path / "cells").iterdir())) == len(changes) + 2


def test_a_folder_of_format_1_resumes_and_a_damaged_cell_is_named(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).with_name("format1"), tmp_path / "out")
    study = Study(**json.loads((folder / "study.json").read_text())["study"])
    written = pd.read_csv(folder / "results.csv")
    monkeypatch.delattr("jcvma_torch.studies._experiment.Experiment.score")
    table = simulate(study, out=folder)
    np.testing.assert_allclose(table[["value", "se"]], written[["value", "se"]])
    assert list(table) == list(written)

    (cell,) = (folder / "cells").iterdir()
    cell.write_bytes(cell.read_bytes()[:200])
    with pytest.raises(ValueError, match=f"{cell.name} is damaged"):
        simulate(study, out=folder)
    np.savez(cell, format=2)
    with pytest.raises(ValueError, match="has format 2"):
        simulate(study, out=folder)


def test_figures_and_tensorboard_curves_are_written(tmp_path):
    table = simulate(SMALL, out=tmp_path, logdir=tmp_path / "log")
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["dgp1_p2_tau0.3_normalised_efpe.png"]
    events = EventAccumulator(str(tmp_path / "log" / "simulate" / "version_0")).Reload()
    curve = events.Scalars("dgp1 p=2 tau=0.3 smoothing=0 n=30/efpe/SBIC")
    assert [point.step for point in curve] == [20, 50, 80]
    expected = table.query("measure == 'efpe' and method == 'SBIC'")["value"]
    np.testing.assert_allclose([point.value for point in curve], expected, rtol=1e-6)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/simulate/*.yaml")), ids=lambda path: path.stem)
def test_every_config_runs(path):
    study = Study.from_yaml(path)
    brief = dataclasses.replace(study, n=20, r2=study.r2 and 0.5, tau=0.05, p=1, replications=2)
    table = simulate(brief).query("measure == 'fpe'")
    assert len(table) == len(study.dgp) * len(study.smoothing) * len(study.methods)
    assert (table["value"] > 0).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{dgp: dgp1, n: 50, r2: 0.5, replication: 5}", "did you mean 'replications'"),
        ("{dgp: dpg1, n: 50, r2: 0.5}", "did you mean 'dgp1'"),
        ("{dgp: dgp1, n: 50}", "needs r2"),
        ("{dgp: design2, n: 50, r2: 0.5}", "r2 must be left out"),
        ("{dgp: dgp1, n: 50, r2: 1}", "r2 must be"),
        ("{dgp: dgp1, n: 9, r2: 0.5}", "n must be at least 10"),
        ("{dgp: dgp1, n: [50, 50], r2: 0.5}", "each once"),
        ("{dgp: dgp1, n: 50, r2: 0.5, tau: 95}", "tau must be"),
        ("{dgp: dgp1, n: 50, r2: 0.5, p: 3}", "p must be 1 or 2"),
    ],
)
def test_a_bad_config_stops_before_anything_is_written(text, message, tmp_path, capsys):
    (tmp_path / "c.yaml").write_text(text)
    assert main(["simulate", str(tmp_path / "c.yaml"), "--out", str(tmp_path / "out")]) != 0
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_draw_of_the_wrong_shape_is_named():
    flat = DGP(draw=lambda rng, rows: (np.ones(rows), np.ones(rows)))
    with pytest.raises(ValueError, match=r"draw of flat must give X \(110, K\)"):
        simulate(Study(dgp="flat", n=10), dgps={"flat": lambda cell: flat})
