"""`jcvma fit --ensemble`, and the commands that take its model."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jcvma_torch as jt
from jcvma_torch._cli.main import main

from ..estimators.test_ensemble import curved
from ..lightning.helpers import scalars


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, *_ = curved(120)
    X = X.rename(columns={"a": "<b>$a$"})
    X.assign(sales=y).to_csv("sales.csv", index=False)
    return X, y


def test_every_output_agrees_with_python(table, capsys):
    table[0].assign(**{"<b>sales": table[1]}).to_csv("sales.csv", index=False)
    outputs = ["--out", "model.json", "--report", "page.html", "--logdir", "logs", "--json"]
    assert main(["fit", "sales.csv", "--target", "<b>sales", "--tau", "0.2,0.8", "--ensemble", *outputs]) == 0
    result, model = json.loads(capsys.readouterr().out), jt.JCVMAEnsemble([0.2, 0.8]).fit(*table)
    assert result["cv_loss"] == model.cv_loss_.tolist() and result["training_rows"] == 120
    np.testing.assert_allclose(np.sum(list(result["family_weights"].values()), 0), 1)
    page = Path("page.html").read_text()
    assert "typical error" in page and page.count("<img") == 4
    assert "&lt;b&gt;sales" in page and "<b>" not in page
    assert any("kernel" in tag for tag in scalars("logs/fit-1/overall"))
    assert main(["predict", "model.json", "sales.csv", "--only-predictions", "--out", "new.parquet"]) == 0
    assert np.array_equal(pd.read_parquet("new.parquet"), model.predict(table[0]))


def test_a_plain_fit_ends_by_pointing_to_the_ensemble(table, capsys):
    main(["fit", "sales.csv", "--target", "sales", "--out", "model.json"])
    assert capsys.readouterr().out.endswith("add --ensemble.\n")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--ensemble", "--always", "b"], "--always does not go with"),
        (["--bounds", "0", "none"], "--bounds needs"),
    ],
)
def test_flags_of_the_other_model_are_refused(table, capsys, flags, message):
    assert main(["fit", "sales.csv", "--target", "sales", *flags]) == 1 and message in capsys.readouterr().err


def test_a_file_with_vectors_and_local_dates_at_all_levels(tmp_path):
    rng = np.random.default_rng(0)
    days, vectors = pd.date_range("2023-01-01", periods=300, tz="Europe/London"), rng.normal(size=(300, 48))
    truth = 20 * (days.day_of_week == 5) + vectors.sum(1)
    table = pd.DataFrame({"day": days, "picture": list(vectors), "y": truth + rng.normal(size=300)})
    table.to_parquet(file := str(tmp_path / "rows.parquet"))
    model, page, out = (str(tmp_path / name) for name in ("model.json", "page.html", "out.csv"))
    flags = ["--ensemble", "--tau", *map(str, np.arange(1, 10) / 10), "--out", model, "--report", page]
    assert main(["fit", file, "--target", "y", *flags]) == main(["predict", model, file, "--out", out]) == 0
    assert np.abs(pd.read_csv(out).iloc[:, -5] - truth).mean() < 1.5
    text = " ".join((tmp_path / "page.html").read_text().split())
    assert "shows 3 of the 9 levels" in text and "A fan of the levels" in text and "typical error" in text
