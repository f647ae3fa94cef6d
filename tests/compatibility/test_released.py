"""What a release offered still works, and what it pickled still opens.

`version1` is commit 4a6ae34, `version2` is commit 6da03ba, and `version3` is commit 99656d3.
"""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import jcvma_torch as jt

from . import models, objects, objects2, objects3, surface

FOLDER = Path(__file__).with_name("version1")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=["version1", "version2", "version3"])
def released(request):
    return json.loads((FOLDER.with_name(request.param) / "surface.json").read_text())


def test_released_calls_still_bind(released):
    now = surface.signatures()
    for name in (name for name in released if name.startswith("jcvma_torch")):
        old, new = ([entry.split("|", 2) for entry in listed] for listed in (released[name], now[name]))
        positional = [entry for entry in old if entry[1] in POSITIONAL]
        assert new[: len(positional)] == positional, name
        assert all(entry in new for entry in old), name
        assert all(default for *entry, default in new if [*entry, default] not in old), name


def test_released_flags_keep_their_meaning(released):
    now = surface.flags()
    for name in (name for name in released if not name.startswith("jcvma_torch")):
        old, new = released[name], now[name]
        assert new["default"] == old["default"], name
        assert new["nargs"] == old["nargs"] or (old["nargs"], new["nargs"]) == (None, "?"), name
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), name
    commands = {name.split()[0] for name in released}
    assert {name for name in now if now[name]["required"] and name.split()[0] in commands} <= {
        name for name, old in released.items() if isinstance(old, dict) and old["required"]
    }


@pytest.fixture
def stored():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
def test_released_pickles_give_the_same_numbers(stored, again):
    found = objects.outputs(pickle.loads(pickle.dumps(stored)) if again else stored)
    with np.load(FOLDER / "outputs.npz") as expected:
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-10, err_msg=name)


def test_released_pickles_print_and_fit_again(stored):
    from sklearn.base import clone

    assert "price" in str(stored["summary"]) and "CV loss" in str(stored["result"])
    assert str(stored["regressor"].summary()) == str(stored["summary"])
    assert clone(stored["regressor"]).fit(objects.TABLE, objects.y).converged_.all()
    assert stored["head"].fit(objects.X, objects.y).converged.all()


def test_an_estimator_pickles_by_its_public_path_with_its_model_as_a_document(stored):
    data = pickle.dumps(stored["regressor"])
    assert b"jcvma_torch._" not in data and b"jcvma-model" in data


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
@pytest.mark.parametrize("kind", models.MODELS)
@pytest.mark.parametrize("version", ["version2", "version3"])
def test_model_files_give_the_same_forecasts(kind, version):
    folder = FOLDER.with_name(version)
    model = type(models.MODELS[kind]).load(folder / f"{kind}.json")
    with np.load(folder / "forecasts.npz") as expected:
        np.testing.assert_allclose(model.predict(models.NEW), expected[kind], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
def test_version_2_pickles_and_states_give_the_same_numbers(again):
    folder = FOLDER.with_name("version2")
    stored = pickle.loads(gzip.decompress((folder / "objects.pickle.gz").read_bytes()))
    found = objects2.outputs(pickle.loads(pickle.dumps(stored)) if again else stored)
    with np.load(folder / "outputs.npz") as expected:
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-12, err_msg=name)
    assert "shop" in str(stored["ensemble_summary"]) and "seasonal naive" in str(stored["hourly_summary"])
    assert stored["unfitted"].fit(objects.X, objects.y).converged_


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
def test_version_3_pickles_and_states_give_the_same_numbers(again):
    folder = FOLDER.with_name("version3")
    stored = pickle.loads(gzip.decompress((folder / "objects.pickle.gz").read_bytes()))
    found = objects3.outputs(pickle.loads(pickle.dumps(stored)) if again else stored)
    with np.load(folder / "outputs.npz") as expected:
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-12, err_msg=name)
    assert "CV loss" in str(stored["result"]) and "seasonal naive" in str(stored["holidays"].summary())


def test_a_version_2_cross_fit_gives_the_same_forecasts():
    folder = FOLDER.with_name("version3")
    fit = jt.lightning.CrossFit.load(folder / "cross_fit.pt", backbone=objects3.backbone)
    forecasts = fit.predict(torch.tensor(objects.X).float())
    np.testing.assert_allclose(forecasts, np.load(folder / "cross_fit.npy"), rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning:tests.compatibility.objects3")
def test_released_calls_give_the_same_digits():
    found = objects3.calls()
    with np.load(FOLDER.with_name("version3") / "calls.npz") as expected:
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-9, err_msg=name)
