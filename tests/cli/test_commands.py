import csv
import io
import json
import os
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import TimeSeriesSplit

from jcvma_torch import JCVMARegressor
from jcvma_torch._cli.main import COMMANDS, main


@pytest.fixture
def jcvma(capsys, tmp_path, monkeypatch):
    """Run the command in a folder that holds sales.csv; return its output and its error lines."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    table = pd.DataFrame({"price": random.uniform(1, 9, 60), "town": list("aabcde") * 10, "w": [1, 2] * 30})
    table.assign(sales=40 - 3 * table["price"] + random.normal(size=60)).to_csv("sales.csv", index=False)

    def run(line, *more, status=0):
        try:
            code = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return out, err.splitlines()

    return run


def read(source):
    return pd.read_csv(source, float_precision="round_trip")


def test_the_command_and_python_write_one_file_and_predict_alike(jcvma, tmp_path):
    out, _ = jcvma("fit sales.csv --target SALES --cost-under 9 --cost-over 1 --out model.json --json")
    table = read("sales.csv")
    model = JCVMARegressor(tau=0.9).fit(table.drop(columns="sales"), table["sales"])
    model.save("python.json")
    assert (tmp_path / "model.json").read_bytes() == (tmp_path / "python.json").read_bytes()

    result = json.loads(out)
    assert (result["rows"], result["cv_loss"], result["intercept"]) == (60, model.cv_loss_, model.intercept_)
    assert result["coefficients"] == dict(zip(model.term_names_, model.coef_, strict=True))
    assert result["weights"] == list(model.weights_)

    jcvma("predict model.json sales.csv --out out.csv")
    assert read("out.csv").equals(table.assign(prediction=model.predict(table)))
    jcvma("predict model.json out.csv --out out.xlsx")
    again = pd.read_excel("out.xlsx")
    assert list(again)[-2:] == ["prediction (2)", "prediction"]
    assert_array_equal(again["prediction"], model.predict(table))


@pytest.mark.parametrize(
    ("flags", "options", "columns"),
    [
        (
            "--p 2 --smoothing 0 --folds 3 --seed 4",
            {"p": 2, "smoothing": 0, "cv": 3, "random_state": 4},
            None,
        ),
        ("--columns town,PRICE --order table", {"order": None}, ["town", "price"]),
        ("--drop w town --no-intercept", {"fit_intercept": False}, ["price"]),
        ("--candidates subsets --always w", {"candidates": "subsets", "always": "w"}, None),
        ("--candidate --candidate price w", {"candidates": [[], ["price", "w"]]}, None),
        ("--forward --categorical w", {"cv": TimeSeriesSplit(5), "categorical": "w"}, None),
        (
            "--tau 0.9 0.1 --no-sort --missing 2",
            {"tau": [0.1, 0.9], "sort_levels": False, "missing": 2},
            None,
        ),
        ("--weight w --group town", {}, ["price"]),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_flags_are_the_estimator_s_parameters(jcvma, tmp_path, flags, options, columns):
    jcvma(f"fit sales.csv --target sales --out model.json {flags}")
    table = read("sales.csv")
    rows = {"sample_weight": table["w"], "groups": table["town"]} if "--weight" in flags else {}
    model = JCVMARegressor(**options).fit(table[columns or ["price", "town", "w"]], table["sales"], **rows)
    model.save("python.json")
    assert (tmp_path / "model.json").read_text() == (tmp_path / "python.json").read_text()


def test_several_levels(jcvma):
    out, _ = jcvma("fit sales.csv --target sales --tau 0.1,0.9 --out model.json --json")
    assert len(json.loads(out)["coefficients"]["price"]) == 2
    predictions = read(io.StringIO(jcvma("predict model.json sales.csv --only-predictions")[0]))
    assert list(predictions) == ["prediction_0.1", "prediction_0.9"]
    assert (predictions["prediction_0.1"] < predictions["prediction_0.9"]).all()


def test_rows_with_gaps_and_new_categories_are_all_predicted(jcvma, tmp_path):
    jcvma("fit sales.csv --target sales --out model.json")
    (tmp_path / "new.csv").write_text("w;Town;Price\n1;z;2,5\n;;\n2;a;\nNA;NA;NA\n")
    out, notes = jcvma("predict model.json new.csv")
    assert read(io.StringIO(out))["prediction"].notna().tolist() == [True] * 3
    assert [note.split()[2] for note in notes] == ["skipped", "filled", "took"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_the_report_and_in_predictions(jcvma, tmp_path):
    table = read("sales.csv").set_axis(["<script>", "=1+1", r"$\a{$ {{7*7}}", "<b>y"], axis="columns")
    table.assign(**{"<i>": np.nan}).to_csv("odd.csv", index=False)
    jcvma("fit odd.csv --target <b>y --always =1+1 --tau 0.9 --out model.json --report page.html")
    page = Page((tmp_path / "page.html").read_text("utf-8"))
    assert not {"script", "b", "i", "link"} & {tag for tag, _ in page.tags}
    sources = [each[key] for _, each in page.tags for key in ("src", "href") if key in each]
    assert [source[:5] for source in sources] == ["data:"] * 4
    for words in [
        "<script>",
        "=1+1",
        "{{7*7}}",
        "'<i>': no values",
        "9 : 1",
        "slightly optimistic",
        "jcvma compare",
    ]:
        assert words in page.text
    header = next(csv.reader(io.StringIO(jcvma("predict model.json odd.csv")[0])))
    assert header[:2] == ["<script>", "'=1+1"]


@pytest.mark.parametrize("p", [1, 2])
def test_a_constant_target_and_no_predictors(jcvma, tmp_path, p):
    (tmp_path / "flat.csv").write_text("y\n" + "7\n" * 12)
    jcvma(f"fit flat.csv --target y --p {p} --out model.json --report page.html")
    assert "nan%" not in (tmp_path / "page.html").read_text("utf-8")
    assert read(io.StringIO(jcvma("predict model.json sales.csv")[0]))["prediction"].tolist() == [7] * 60


def test_bagging_reaches_the_weights_and_the_model_file(jcvma, tmp_path):
    plain, bagged = (
        json.loads(jcvma(f"fit sales.csv --target sales --json --out model.json --bagging {bags}")[0])
        for bags in (0, 8)
    )
    assert bagged["cv_loss"] > plain["cv_loss"] and bagged["candidate_cv_loss"] == plain["candidate_cv_loss"]
    assert json.loads((tmp_path / "model.json").read_text())["settings"]["bagging"] == 8


def test_logdir(jcvma, tmp_path):
    jcvma("fit sales.csv --target sales --weight w --logdir logs")
    assert len(list(tmp_path.glob("logs/*/*/events.*"))) == 6  # the whole, and five folds


@pytest.mark.parametrize(
    "line",
    [
        "fit sales.csv --target sales --out sales.csv",
        "fit sales.csv --target sales --report ./link.csv",
        "fit sales.csv --target sales --out hard.csv",
        "fit sales.csv --target sales --out model.json --report model.json",
        "predict model.json sales.csv --out sales.csv",
        "predict model.json sales.csv --out model.json",
    ],
)
def test_output_never_overwrites_input(jcvma, tmp_path, line):
    jcvma("fit sales.csv --target sales --out model.json")
    os.symlink("sales.csv", "link.csv")
    os.link("sales.csv", "hard.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "will not write" in jcvma(line, status=1)[1][0]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit absent.csv --target y", 1, "absent.csv: No such file"),
        ("fit . --target y", 1, "Is a directory"),
        ("fit sales.csv --target slaes", 1, "nearest names are 'sales'"),
        ("fit sales.csv --target town", 1, "line 2: 'a' is not a number"),
        ("fit sales.csv --target sales --drop prize", 1, "nearest names are 'price'"),
        ("fit sales.csv --target sales --folds 61", 1, "folds must be from 2"),
        ("fit sales.csv --target sales --cost-under 9", 1, "give both"),
        ("fit sales.csv --target sales --tau 0.5 --cost-under 9 --cost-over 1", 1, "not both"),
        ("fit sales.csv --target sales --out no/model.json", 1, "folder no does not exist"),
        ("fit sales.csv --target sales --encoding klingon", 1, "not a known text encoding"),
        ("fit sales.csv --target sales --tau 95", 2, "between 0 and 1"),
        ("fit sales.csv --target sales --cost-under 0", 2, "above 0"),
        ("fit sales.csv --target sales --reprot x", 2, "did you mean --report"),
        ("fit sales.csv", 2, "--target"),
        ("predict sales.csv sales.csv", 1, "not a model file"),
    ],
)
def test_an_error_is_one_line(jcvma, line, status, message):
    out, errors = jcvma(line, status=status)
    assert (out, len(errors)) == ("", 1)
    assert errors[0].startswith("jcvma: error: ")
    assert message in errors[0]


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jcvma_torch", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return set(re.findall(r"\| +(\w+)", log))


@pytest.mark.parametrize("command", COMMANDS)
def test_help_imports_nothing_heavy(command):
    assert imported_by(command, "--help") & {"argparse", "numpy", "pandas", "torch"} == {"argparse"}


def test_predict_does_not_wait_for_torch(jcvma):
    jcvma("fit sales.csv --target sales --out model.json")
    assert imported_by("predict", "model.json", "sales.csv") & {"pandas", "sklearn", "torch"} == {"pandas"}


def test_demo(jcvma):
    out, errors = jcvma("demo")
    assert not errors
    assert "bmi" in out
    ours, largest = (float(re.search(rf"  {name} +([\d.]+)", out)[1]) for name in ("JCVMA", "largest model"))
    assert 5 < ours < largest
    rolls, cake = (
        list(map(float, re.search(rf"{name} +(\d.*)", out)[1].split())) for name in ("rolls", "cake")
    )
    # A week's sales are Poisson with means of 912 and 30.4, at the levels 0.9 and 0.25.
    assert rolls[-1] == pytest.approx(951, rel=0.03) and cake[-1] == pytest.approx(27, abs=4)
    assert "Sat 09 Aug" in out and "x3" not in out


@pytest.mark.parametrize(
    ("name", "target", "fitted", "rows", "term"),
    [
        ("bike_day.csv", "cnt", 731, 731, "temp"),
        ("Daily_Demand_Forecasting_Orders.csv", "Target (Total orders)", 60, 60, "Urgent order"),
        ("winequality-red.csv", "quality", 1599, 1599, "alcohol"),
        ("auto-mpg.data", "column1", 398, 398, "column4"),
        ("AmesHousing.txt", "SalePrice", 2930, 2930, "Lot Frontage"),
        ("PredictorData2022.xlsx", "CRSP_SPvw", 1164, 1824, "Index"),
        ("PredictorData2022_monthly.csv", "CRSP_SPvw", 1164, 1824, "Index"),
    ],
)
def test_real_tables_as_they_are(jcvma, data_folder, name, target, fitted, rows, term):
    p = 2 if name == "AmesHousing.txt" else 1  # its 279 terms are slow at p=1, and are read the same
    result = json.loads(
        jcvma(f"fit --json --p {p} --out model.json", data_folder / name, "--target", target)[0]
    )
    assert (result["rows"], result["converged"]) == (fitted, True)
    assert term in result["coefficients"]  # as one number, not as categories
    predictions = read(io.StringIO(jcvma("predict model.json", data_folder / name)[0]))["prediction"]
    assert np.isfinite(predictions).tolist() == [True] * rows


def test_a_fit_loads_no_library_that_it_does_not_use(shops, tmp_path):
    shops[0].assign(sales=shops[1]).to_csv(file := tmp_path / "shops.csv", index=False)
    command = [sys.executable, "-X", "importtime", "-m", "jcvma_torch", "fit", file, "--target", "sales"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numba" in loaded and not loaded & {"sympy", "matplotlib", "lightning", "torch._dynamo"}
