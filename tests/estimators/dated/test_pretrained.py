"""A pretrained model as a candidate. Tests that need the hub skip where it cannot be reached."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import norm

from jcvma_torch import JCVMAForecaster, TableWarning
from jcvma_torch._estimators.dated.pretrained import at_levels, load_weights

from .test_business_series import dated
from .test_forecasts import LEVELS, fit, monthly, stacked

SMALL = "amazon/chronos-bolt-small"
LARGE = "amazon/chronos-2"
WITHOUT_THE_EXTRA = """
import sys
sys.modules.update(dict.fromkeys(["chronos", "transformers", "huggingface_hub", "dask", "distributed"]))
from tests.estimators.dated.test_forecasts import fit, monthly
assert len(fit(monthly(30), cv=1).forecast(2)) == 2
try:
    fit(monthly(30), pretrained="amazon/chronos-2")
except ImportError as error:
    print(error)
"""


def fetched(name):
    pytest.importorskip("chronos")
    hub = pytest.importorskip("huggingface_hub")
    try:
        hub.hf_hub_download(name, "config.json")
        return Path(hub.hf_hub_download(name, "model.safetensors")).parent
    except OSError:
        pytest.skip(f"{name} needs the network")


def pinball(y, forecasts):
    residual = np.asarray(y)[:, None] - forecasts
    return (residual * (LEVELS - 1.0 * (residual < 0))).mean(0)


def test_its_own_loss_is_that_of_the_makers_pipeline():
    fetched(SMALL)
    tables = {shop: monthly(72, shop)[5 * shop :] for shop in range(2)}
    model = fit(stacked(tables), series="shop", cv=1, pretrained=SMALL)
    contexts = [torch.tensor(each["y"].to_numpy()[:-12]) for each in tables.values()]
    theirs, _ = load_weights(SMALL).pipeline.predict_quantiles(contexts, 12, LEVELS)
    outcomes = np.concatenate([each["y"][-12:] for each in tables.values()])
    assert_allclose(model.summary().cv_loss.loc[SMALL], pinball(outcomes, theirs.flatten(0, 1).numpy()), 1e-3)


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
def test_it_gets_the_predictors_and_steps_without_a_row():
    fetched(LARGE)
    random = np.random.default_rng(0)
    table = dated(np.zeros(200)).assign(heat=random.normal(size=200), kind=random.choice(["a", "b"], 200))
    table["y"] = 100 + 10 * table["heat"] + 10 * (table["kind"] == "b") + random.normal(size=200)
    table = table.assign(visits=random.normal(size=200)).drop([50, 51, 190])
    model = fit(table, cv=1, pretrained=LARGE, past_only="visits")
    assert model.candidate_cv_loss_[1, -1] < 1.5  # without the predictors it would be 4.5


def test_a_changed_file_of_weights_gets_a_warning(tmp_path):
    from safetensors.torch import load_file, save_file

    folder = shutil.copytree(fetched(SMALL), tmp_path / "chronos")
    walk = dated(100 + np.random.default_rng(0).normal(size=200).cumsum())
    model = fit(walk, tau=[0.02, 0.5], p=2, cv=2, pretrained=folder)
    model.save(tmp_path / "model.json")
    assert model.weights_[0, -1] > 0.1
    pd.testing.assert_frame_equal(
        JCVMAForecaster.load(tmp_path / "model.json").forecast(3), model.forecast(3)
    )
    assert len(json.loads((tmp_path / "model.json").read_text())["checksum"]) == 64

    weights = {name: 1.01 * each for name, each in load_file(folder / "model.safetensors").items()}
    (folder / "model.safetensors").unlink()
    with pytest.raises(ValueError, match=r"has no model\.safetensors; no other format is read"):
        JCVMAForecaster.load(tmp_path / "model.json")
    save_file(weights, folder / "model.safetensors")
    with pytest.warns(TableWarning, match="are not those that this model was fitted with"):
        JCVMAForecaster.load(tmp_path / "model.json")


def test_code_that_comes_with_a_model_is_never_run(tmp_path):
    pytest.importorskip("chronos")
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (tmp_path / "config.json").write_text(
        json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "own.C"}})
    )
    (tmp_path / "model.safetensors").write_bytes(b"")
    with pytest.raises(ValueError, match="is no Chronos-2 or Chronos-Bolt model"):
        fit(monthly(), pretrained=tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_missing_network_is_an_error(monkeypatch):
    pytest.importorskip("chronos")

    def offline(*_, **__):
        raise ConnectionError("no route")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    with pytest.raises(OSError, match=r"'amazon/chronos-2' is no folder.*the network \(no route\)"):
        fit(monthly(), pretrained=LARGE)


def test_the_package_runs_without_the_extra(request):
    arguments = [sys.executable, "-c", WITHOUT_THE_EXTRA]
    done = subprocess.run(arguments, cwd=request.config.rootpath, capture_output=True, text=True)
    assert 'needs the extra "pretrained"' in done.stdout, done.stderr


def test_levels_between_and_beyond_its_own_are_exact_for_a_normal_law():
    own = [0.1, 0.3, 0.5, 0.9]
    wanted = [0.01, 0.3, 0.42, 0.999]
    assert_allclose(at_levels(5 + 2 * norm.ppf([own]), own, wanted), 5 + 2 * norm.ppf([wanted]))
