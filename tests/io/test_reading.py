"""One small table, saved in the ways that people save tables, reads as the same numbers."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jcvma_torch import TableWarning
from jcvma_torch._encoding.design import load_design
from jcvma_torch._io import ReadOptions, read_table, settings

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")

HEADER = ["Town", "Price", "Share", "Units sold"]
ROWS = [
    ["Zürich", 1234.5, 0.125, 10],
    ["New York", -2.25, 0.5, 2000],
    ["Zürich", 3.0, None, 30],
    ["Zürich", 1000000.0, 0.07, 40],
    ["New York", 5.5, 0.25, 50],
]
X = [[0, 1234.5, 0.125], [1, -2.25, 0.5], [0, 3, 0.1875], [0, 1e6, 0.07], [1, 5.5, 0.25]]
Y = [10, 2000, 30, 40, 50]
SWAP = str.maketrans(".,", ",.")


def text(delimiter=",", number=str, gap="", end="\n", pad="", header=HEADER, share=None):
    def cell(value, style):
        value = gap if value is None else value if isinstance(value, str) else style(value)
        return f'{pad}"{value}"{pad}' if delimiter in value else pad + value + pad

    styles = [str, number, share or number, number]
    return "".join(delimiter.join(map(cell, row, styles)) + end for row in [header, *ROWS])


def money(value):
    return f"(${-value:,.2f})" if value < 0 else f"${value:,.2f}"


TEXTS = {
    "clean": text(),
    "tabs": text("\t"),
    "pipes": text("|"),
    "white space": text(" ", gap="NA", pad="  "),
    "windows lines": text(end="\r\n"),
    "old mac lines": text(end="\r"),
    "no last line end": text().rstrip(),
    "blank rows": text(end="\n\n,,,\n"),
    "trailing delimiter": text(end=",\n"),
    "stray spaces": text(pad=" "),
    "no-break spaces": text(pad="\u00a0"),
    "upper case names": text(header=[name.upper() for name in HEADER]),
    "decimal commas": text(";", lambda v: str(v).translate(SWAP)),
    "quoted decimal commas": text(",", lambda v: str(v).translate(SWAP)),
    "thousands": text(",", "{:,}".format),
    "german thousands": text(";", lambda v: f"{v:,}".translate(SWAP)),
    "french thousands": text(";", lambda v: f"{v:,}".translate(SWAP).replace(".", "\u202f")),
    "swiss thousands": text(";", lambda v: f"{v:,}".replace(",", "'")),
    "currency and percent": text(",", money, share="{:.1%}".format),
    "euros": text(";", lambda v: f"{v:,} €".translate(SWAP)),
    "units in cells": text(",", "{} kg".format, share=str),
    "scientific": text(",", "{:.8E}".format),
    "title": "Sales report\nExported by,Finance\n\n" + text(),
    "padded title": "Sales report,,,\n,,,\n" + text(),
    "title over white space": "Sales of all our shops last year\n" + text(" ", gap="?"),
    "comments": "# made by a script, at night\n" + text(),
    "declared delimiter": "sep=;\n" + text(";"),
    "total": text() + "Total,1001240.75,,2130\n",
    "footer": text() + "\nSource: the tills\n",
    "repeated header": text().replace("Zürich,3.0", ",".join(HEADER) + "\nZürich,3.0"),
    "ruled header": text("|").replace("sold\n", "sold\n---|---|---|---\n"),
    "margin": "".join("," + line for line in text().splitlines(keepends=True)),
    **{f"gap as {gap}": text(gap=gap) for gap in ["NA", "n/a", "NaN", "NULL", "None", "?", "-", ".", "#N/A"]},
}


def assert_reads_clean(path, **reading):
    design = load_design(path, "units sold", reading=ReadOptions(**reading))
    assert [name.lower() for name in design.names] == ["town=new york", "price", "share"]
    assert design.encoding.columns[0].categories == ("Zürich", "New York")
    assert_array_equal(design.X, X)
    assert_array_equal(design.y, Y)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def numbers(path, name, **reading):
    return read_table(path, ReadOptions(**reading)).values({name: None})[name].tolist()


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(saved, form):
    assert_reads_clean(saved(TEXTS[form]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    assert_reads_clean(saved(text().encode(encoding)))


def test_a_guessed_code_page_is_announced_and_can_be_given(saved):
    path = saved("město,y\nŘíčany,1\n".encode("cp1250"))
    with pytest.warns(TableWarning, match=r"not UTF-8.*--encoding"):
        read_table(path)
    assert read_table(path, ReadOptions(encoding="cp1250")).names == ["město", "y"]


WORKBOOKS = {
    "clean": {"Data": [HEADER, *ROWS]},
    "title and total": {"Data": [["Sales"], [], HEADER, *ROWS, ["Total", 5, None, 2130]]},
    "margin": {"Data": [[], *([None, *row] for row in [HEADER, *ROWS])]},
    "cover sheet": {"About": [["Sales"], ["See the next sheet"]], "Data": [HEADER, *ROWS]},
    "numbers as text": {"Data": [HEADER, ["Zürich ", "$1,234.50", "12.5%", " 10"], *ROWS[1:]]},
    "decimal commas as text": {"Data": [HEADER, ["Zürich", "1.234,5", 0.125, 10], *ROWS[1:]]},
    "error cell": {"Data": [HEADER, *ROWS[:2], ["Zürich", 3, "#DIV/0!", 30], *ROWS[3:]]},
}


@pytest.mark.parametrize("form", WORKBOOKS)
def test_workbook_forms(saved, form):
    assert_reads_clean(saved(workbook(**WORKBOOKS[form]), "table.xlsx"))


def test_choice_of_sheet(saved):
    path = saved(workbook(Old=[["a", "b"], [1, 2]], New=[HEADER, *ROWS]))
    assert_reads_clean(path, sheet="new")
    with pytest.warns(TableWarning, match="read the sheet 'Old'; --sheet chooses another: 'New'"):
        assert read_table(path).names == ["a", "b"]
    with pytest.raises(ValueError, match=r"no sheet 'Nwe'.*'New'"):
        read_table(path, ReadOptions(sheet="Nwe"))


def test_a_formula_never_calculated_is_not_a_gap(saved):
    with pytest.raises(ValueError, match="cell B3 is a formula with no stored result"):
        read_table(saved(workbook(Data=[["a", "b"], [1, 2], [2, "=A3*2"]])))


def test_parquet(tmp_path):
    pd.DataFrame(ROWS, columns=HEADER, index=[9, 4, 7, 1, 2]).to_parquet(tmp_path / "table.parquet")
    assert_reads_clean(tmp_path / "table.parquet")


def test_no_header(saved):
    path = saved(text().split("\n", 1)[1])
    with pytest.warns(TableWarning, match="found no header"):
        assert read_table(path).cells.shape == (5, 4)
    assert_reads_clean(path, names=(",".join(HEADER),))


def test_a_header_of_numbers_can_be_declared(saved):
    path = saved("town,2023,2024\na,1,2\nb,3,4\n")
    assert numbers(path, "2024", header_row=1) == [2, 4]


def test_row_names_without_a_heading(saved):
    assert numbers(saved('"a" "b"\n"1" 5 6\n"2" 7 8\n'), "a") == [5, 7]


def test_a_first_row_of_gaps_and_a_last_row_of_gaps_are_rows(saved):
    table = read_table(saved("town,a,b\nx,,\ny,1,2\nx,3,4\ny,5,6\nx,,\n"))
    assert table.names == ["town", "a", "b"]
    assert table.cells.index.tolist() == [2, 3, 4, 5, 6]


def test_a_cell_may_span_lines(saved):
    table = read_table(saved('note,y\n"one,\ntwo",1\nthree,2\n'))
    assert table.cells["note"].to_dict() == {2: "one,\ntwo", 4: "three"}


def test_one_column(saved):
    assert numbers(saved("price\n1,5\n2,25\n3\n"), "price") == [1.5, 2.25, 3]
    assert read_table(saved("town name\nNew York\nSan Jose\n")).names == ["town name"]


def test_categories_may_start_with_a_digit(saved):
    assert numbers(saved("a,b\n1Fam,1\n1Fam,2\nDuplex,3\n"), "a") == ["1Fam", "1Fam", "Duplex"]


def test_a_blank_line_in_one_column_is_a_gap(saved):
    assert_array_equal(numbers(saved('price\n1\n""\n\n3\n\n'), "price"), [1, np.nan, np.nan, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Sales\na,b\n1,2\n", "skipped 1 line above the table, from 'Sales'"),
        ("a,b\n1,2\n3,4\nTotal,6\n", "skipped 1 line of totals or notes below the table, from line 4"),
        ('a,b\n1,"x\ny"\n,\n3,z\n', "skipped 1 blank line inside the table, first line 4"),
        ("b,a\nx,1\nx total,1\ny,2\n", "kept 1 line that may be subtotals, first line 3"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8\n", "last cells are absent from 1 line, first from line 4"),
        ("a,b\n020,1\n120,2\n", "leading zeros suggest codes"),
        ("a,b\n12kg,1\n5 kg,2\n", "read 'a' as numbers of 'kg'"),
        ("a;b\n10,947;0,5\n", "was read as 10.947, since other columns have decimal commas"),
    ],
)
def test_what_was_assumed_is_announced(saved, content, message):
    with pytest.warns(TableWarning, match=message):
        numbers(saved(content), "a")


def test_repeated_names_are_told_apart(saved):
    with pytest.warns(TableWarning, match="repeat a name"):
        assert read_table(saved("a,a,\n1,2,3\n")).names == ["a", "a (2)", "column3"]


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("a;b\n1.234;1\n2.500;2\n", {"decimal": "."}, [1.234, 2.5]),
        ("a\tb\n1,234\t1\n2,500\t2\n", {"decimal": ","}, [1.234, 2.5]),
        ("a\tb\n1,234\t1\n2,500\t2\n", {"decimal": "."}, [1234, 2500]),
    ],
)
def test_a_doubtful_decimal_mark_is_asked_for(saved, content, flags, expected):
    with pytest.raises(ValueError, match=r"column 'a', line 2: .* can be .*--decimal"):
        numbers(saved(content), "a")
    assert numbers(saved(content), "a", **flags) == expected


def test_other_columns_settle_the_decimal_mark(saved):
    assert numbers(saved("a;b\n1.234;0,5\n"), "a") == [1234]
    assert numbers(saved("a;b\n1.234;0.5\n"), "a") == [1.234]
    with pytest.warns(TableWarning, match="was read as 1234; --decimal comma"):
        assert numbers(saved('a,b\n"1,234",5\n'), "a") == [1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\noops,4\n5,6\n", "column 'a', line 3: 'oops' is not a number.*--missing.*--categorical"),
        ("a,b\noops,2\n3,4\n5,6\n7,8\n", "column 'a', line 2: 'oops' is not a number"),
        ("a,b\n1 kg,2\n3 kg,4\n500 g,6\n", "line 4: '500 g' is not a number"),
        ("a;b\n1.5;2\n2,5;4\n3.5;6\n", "line 3: '2,5' has another decimal mark"),
        ("a,b\n5%,2\n7,4\n6%,1\n", "line 3: '7' stands among values in %"),
        ("a,b\n$5,2\n€7,4\n$6,1\n", r"line 3: '€7' stands among values in \$"),
        ("a,b\n1,2\ninf,4\n", "line 3: 'inf' is infinite"),
        ("a,b\n1,2\n1,234,4\n5,6\n", "line 3 has 3 cells where the table has 2"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "line 3 has 2 cells where the table has 3"),
        ('a,b,c\n1,2,3\n4,"5,6\n7,8,9\n1,2,3\n', "line 3 has a quote that is not closed"),
        ('a,b,c\n1,2,3\n4,5,"6\n7,8,9\n1,2,3\n', "line 3 has a quote that is not closed"),
        ("a,b\nkg,cm\n1,2\n3,4\n", "lines 1 and 2 both look like the header.*--skip-rows 2"),
        ("a,b\n", "a header and no rows"),
        ("", "holds no table"),
        ('[{"a": 1}]', "is JSON"),
        ("a,b\né,1\nè,2\nà,3\nü,4\nö,5\nä,6\n".encode() + b"\xff,7\n", "line 8 is not UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (b"\xd0\xcf\x11\xe0 and so on", "not a readable xlsx, xls or ods workbook"),
        (workbook(Data=[["a"], [1]])[:500], "not a readable xlsx workbook"),
        (b"PAR1 cut short", "not readable Parquet"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_is_named(saved, content, message):
    with pytest.raises(ValueError, match=message):
        numbers(saved(content), "a")


def test_flags_settle_stray_words_and_codes(saved):
    path = saved("a,b\nkg,cm\n1,2\noops,4\n-999.0,6\n")
    assert_array_equal(numbers(path, "a", skip_rows=(2,), missing=("OOPS", "-999")), [1, np.nan, np.nan])


@pytest.mark.parametrize(
    "dates",
    [
        ["2024-01-02", "2024-01-31"],
        ["2024/1/2", "2024-01-31T01:00:00+01:00"],
        ["02.01.2024", "31.01.2024"],
        ["1/2/24", "1/31/24"],
        ["2 Jan 2024", "January 31, 2024"],
        ["20240102", "20240131"],
        ["45293", "45322"],
        [datetime.datetime(2024, 1, 2), datetime.date(2024, 1, 31)],
    ],
    ids=str,
)
def test_a_trend_counts_days(saved, dates):
    rows = [["day", "y"], [dates[0], 1], [dates[1], 2]]
    plain = "\n".join(f"{day};{y}" for day, y in rows)
    for content in (plain, workbook(Data=rows)):
        assert load_design(saved(content), "y", trend=["day"]).X.tolist() == [[19724], [19753]]


def test_day_or_month_first_is_asked_for_only_when_it_matters(saved):
    path = saved("day,y\n01/02/2024,1\n01/03/2024,2\n")
    with pytest.warns(TableWarning, match="left out 'day': dates"):
        assert load_design(path, "y").names == []
    with pytest.raises(ValueError, match=r"line 2.*--date-order"):
        load_design(path, "y", trend=["day"])
    design = load_design(path, "y", trend=["day"], reading=ReadOptions(date_order="dmy"))
    assert np.diff(design.X[:, 0]) == 29


def test_tables_past_the_limits_are_refused(saved, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(settings.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="larger than the limit of 3,000 MB"):
        read_table(tmp_path / "huge.csv")
    with pytest.raises(ValueError, match="16,385 columns, and the limit is 16,384"):
        read_table(saved("1," * 16_384 + "1\n"))
    with pytest.raises(ValueError, match="the limit is 125,000,000 cells"):
        read_table(saved(("1," * 999 + "1\n") * 300 + "\n" * 125_001))
    with pytest.raises(ValueError, match="the limit is 25,000,000"):
        read_table(saved(gzip.compress(b"1\n" * 1_000_000) * 2_000))
    with pytest.raises(ValueError, match="a line is longer than the limit"):
        read_table(saved(gzip.compress(b"1" * 1_000_000) * 4_000))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ALL1000000"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(ValueError, match="the limit is 25,000,000 cells"):
        read_table(tmp_path / "far.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/workbook.xml", "w") as member,
    ):
        for _ in range(251):
            member.write(bytes(10**6))
    with pytest.raises(ValueError, match="larger than the limit of 250 MB"):
        read_table(tmp_path / "packed.xlsx")
