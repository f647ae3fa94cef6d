import contextlib
import csv
import io
import math
import warnings

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jcvma_torch._encoding.design import load_design
from jcvma_torch._io import ReadOptions, write_table
from jcvma_torch._io.cells import is_number, read_number
from jcvma_torch._io.numbers import _plain_numbers
from jcvma_torch._io.values import Table

FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,23,456.5", 123456.5),
        ("\u22125", -5),
        ("5-", -5),
        ("-$5", -5),
        ("$-5", -5),
        ("$ (1,200)", -1200),
        ("$ -", 0),
        ("USD 7", 7),
        ("+.5", 0.5),
        ("3504.", 3504),
        ("7.3 %", 0.073),
        ("\uff16\uff0e\uff15", 6.5),
        ("'12", 12),
        ("TRUE", 1),
    ],
)
def test_numbers_as_people_write_them(cell, value):
    assert read_number(cell).point == value


@pytest.mark.parametrize(
    "cell", ["1.2.3", "1,2,3", "12 34", "1-2", "--5", "(5", "5)", "1_000", "$", ",", "5²"]
)
def test_near_numbers_are_not_numbers(cell):
    assert not is_number(cell)


@given(st.lists(FLOATS, min_size=1), st.sampled_from([".", ","]))
def test_every_float_comes_back_exactly(values, mark):
    cells = pd.DataFrame({"a": [repr(value).replace(".", mark) for value in values]}, dtype=object)
    assert Table(cells, ReadOptions(decimal=mark)).values({"a": None})["a"].tolist() == values


@given(st.from_regex(r"-?[0-9]{1,5}(\.[0-9]{1,4})?(e-?[0-9])?", fullmatch=True))
def test_the_fast_path_agrees_with_the_general_one(cell):
    point, comma = _plain_numbers(pd.Series([cell], dtype=object))
    general = read_number(cell)
    assert point[0] == general.point
    assert "e" in cell or comma[0] == general.comma or (math.isnan(comma[0]) and math.isnan(general.comma))


PIECES = [
    "y",
    "a",
    "1",
    "2.5",
    "1,234",
    ",",
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "\n",
    '"',
    "NA",
    "Total",
    "-",
    "é",
    "%",
]


@given(st.sampled_from(["", "y,a\n", "y;a\n1;2\n"]), st.lists(st.sampled_from(PIECES), max_size=40))
def test_any_text_gives_finite_numbers_or_a_plain_error(tmp_path, start, pieces):
    (tmp_path / "any.csv").write_bytes((start + "".join(pieces)).encode())
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        design = load_design(tmp_path / "any.csv", "y")
        assert design.X.shape == (len(design.y), len(design.names))
        assert math.isfinite(design.X.sum() + design.y.sum())


FRAME = pd.DataFrame(
    {"=1+1": ["=A1", "@x", "+y", "-3.5", "007", "a\rb"], "p": [0.1 + 0.2, -1e-300, 1, 2, 3, None]}
)


def test_csv_keeps_formulas_as_text_and_every_digit(tmp_path):
    write_table(tmp_path / "out.csv", FRAME)
    rows = list(csv.reader(io.StringIO((tmp_path / "out.csv").read_bytes().decode(), newline="")))
    assert [row[0] for row in rows] == ["'=1+1", "'=A1", "'@x", "'+y", "-3.5", "007", "a\nb"]
    assert_array_equal([float(row[1] or "nan") for row in rows[1:]], FRAME["p"])


def test_xlsx_keeps_formulas_as_text_and_every_digit(tmp_path):
    write_table(tmp_path / "out.xlsx", FRAME)
    texts, numbers = openpyxl.load_workbook(tmp_path / "out.xlsx").active.columns
    assert [cell.value for cell in texts[:6]] == ["=1+1", "=A1", "@x", "+y", "-3.5", "007"]
    assert "f" not in {cell.data_type for cell in texts}
    assert [cell.value for cell in numbers[1:]] == [0.1 + 0.2, -1e-300, 1, 2, 3, None]


def test_parquet_takes_a_column_of_numbers_and_words(tmp_path):
    write_table(tmp_path / "out.parquet", pd.DataFrame({"a": [1, "two"], "p": [0.5, 1.5]}))
    assert pd.read_parquet(tmp_path / "out.parquet").to_dict("list") == {"a": ["1", "two"], "p": [0.5, 1.5]}
