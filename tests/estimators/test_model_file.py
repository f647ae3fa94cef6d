import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone

from jcvma_torch import JCVMARegressor

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")

VERSION_1 = Path(__file__).with_name("model_v1.json")


@pytest.mark.parametrize("options", [{"tau": 0.9}, {"tau": [0.9, 0.2], "p": 2, "always": 0}, {"tau": [0.5]}])
def test_a_loaded_model_is_the_same(shops, tmp_path, options):
    X, y = shops
    model = JCVMARegressor(**options).fit(X, y)
    model.save(tmp_path / "model.json")
    loaded = JCVMARegressor.load(tmp_path / "model.json")
    assert_array_equal(loaded.predict(X), model.predict(X), strict=True)
    assert str(loaded.summary()) == str(model.summary())
    for again in (loaded, clone(loaded).fit(X, y)):
        again.save(tmp_path / "again.json")
        assert (tmp_path / "again.json").read_bytes() == (tmp_path / "model.json").read_bytes()


def test_a_version_1_file_predicts_by_its_documented_formula():
    document = json.loads(VERSION_1.read_text())
    assert document["terms"] == ["day", "region=south", "region=(missing)", "price"]
    rows = pd.DataFrame({"day": ["2024-01-02", "2024-01-31"], "region": ["south", None], "price": [4, -999]})
    terms = np.array([[19724, 1, 0, 4], [19753, 0, 1, document["columns"][2]["fill"]]])
    expected = terms @ np.transpose(document["coef"]) + document["intercept"]
    assert_allclose(JCVMARegressor.load(VERSION_1).predict(rows), expected, rtol=1e-12)


def test_reformatting_is_not_damage(tmp_path):
    document = json.loads(VERSION_1.read_text().replace(".0,", ","))
    (tmp_path / "model.json").write_text(json.dumps(document, indent=4, sort_keys=True), "utf-8-sig")
    assert_array_equal(JCVMARegressor.load(tmp_path / "model.json").coef_, document["coef"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "damaged, or not a model file"),
        (lambda text: "[" * 100_000, "damaged, or not a model file"),
        (lambda text: "{}", "not a model file"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99 model file.*upgrade"),
        (lambda text: text.replace('"coef"', '"other"'), "damaged: it has no entry 'coef'"),
        (lambda text: text.replace('"intercept": [', '"intercept": [1, '), "'intercept' is not valid"),
        (lambda text: text.replace('"rows": ', '"rows": 1'), "checksum"),
    ],
)
def test_damaged_and_newer_files(tmp_path, change, message):
    (tmp_path / "model.json").write_text(change(VERSION_1.read_text()))
    with pytest.raises(ValueError, match=message):
        JCVMARegressor.load(tmp_path / "model.json")


@given(
    st.sampled_from(sorted(json.loads(VERSION_1.read_text()))),
    st.recursive(st.none() | st.integers(2) | st.text("ab"), lambda inner: st.lists(inner, max_size=3)),
)
def test_any_other_value_of_an_entry_is_refused(tmp_path, key, value):
    document = json.loads(VERSION_1.read_text())
    if document[key] != value:
        (tmp_path / "model.json").write_text(json.dumps(document | {key: value}))
        with pytest.raises(ValueError, match=r"model\.json is"):
            JCVMARegressor.load(tmp_path / "model.json")
