"""Archives, workbooks, typed files and code pages, on the way in and on the way out."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import os
import signal
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from pytest import approx

from jcvma_torch._io import read_table, write_table

FRAME = pd.DataFrame({"price": np.arange(12) % 7 + 0.5, "shop": list("abc") * 4})
FRAME["units"] = 40 - 4 * FRAME["price"] + 3 * (FRAME["shop"] == "b")
TEXT = FRAME.to_csv(index=False).encode()
COEFFICIENTS = {"price": -4, "shop=b": 3, "shop=c": 0}
POOL = pa.proxy_memory_pool(pa.default_memory_pool())  # it must outlive all that it allocates


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def archive(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return buffer.getvalue()


def ods(rows):
    """A workbook from rows of cells, each of which may be a pair of a value and its further attributes."""

    def cell(value, more=""):
        kind = "string" if isinstance(value, str) else "float"
        typed = f'office:value-type="{kind}"' + ("" if kind == "string" else f' office:value="{value}"')
        filled = f"<table:table-cell {typed} {more}><text:p>{value}</text:p></table:table-cell>"
        return "<table:covered-table-cell/>" if value is None else filled

    cells = ("".join(cell(*each) if isinstance(each, tuple) else cell(each) for each in row) for row in rows)
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in cells)
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text"))
    sheet = f'<table:table table:name="S">{body}</table:table>'
    content = f"<office:document-content {spaces}>{sheet}</office:document-content>"
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return archive({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


FILES = {
    "gz": lambda: gzip.compress(TEXT),
    "bz2": lambda: bz2.compress(TEXT),
    "xz": lambda: lzma.compress(TEXT),
    "zip": lambda: archive({"data/table.csv": TEXT, "__MACOSX/data/._table.csv": "?"}),
    "zipped xlsx": lambda: archive(
        {"t.xlsx": written(lambda to: FRAME.to_excel(to, index=False, engine="openpyxl"))}
    ),
    "parquet.gz": lambda: gzip.compress(FRAME.to_parquet()),
    "feather": lambda: written(FRAME.to_feather),
    "polars": lambda: written(pl.from_pandas(FRAME).cast({"shop": pl.Categorical}).write_ipc),
    "dta": lambda: written(lambda to: FRAME.to_stata(to, write_index=False)),
    "dta 118": lambda: written(lambda to: FRAME.to_stata(to, write_index=False, version=118)),
    "ods": lambda: ods([list(FRAME), *FRAME.to_numpy().tolist()]),
    "xls": lambda: Path(__file__).with_name("shops.xls").read_bytes(),
}


@pytest.mark.parametrize("form", FILES)
def test_other_formats_read_as_plain_text_does(jcvma, form):
    assert jcvma.fit(FILES[form]())["coefficients"] == approx(COEFFICIENTS, abs=1e-9)
    jcvma.predict(FILES[form](), "--out out.parquet")
    assert pd.read_parquet("out.parquet")["prediction"].tolist() == approx(FRAME["units"].tolist())


@pytest.mark.parametrize("command", ["fit", "backtest --window 9 --time price --quiet"])
def test_standard_input(jcvma, monkeypatch, command):
    outlet, inlet = os.pipe()
    os.write(inlet, gzip.compress(TEXT))
    os.close(inlet)
    with open(outlet) as pipe:
        monkeypatch.setattr("sys.stdin", pipe)
        jcvma.run(command.split()[0], "-", "--target", "units", "--p", 2, *command.split()[1:])
    assert ("12 rows" if command == "fit" else "JCVMA") in jcvma.out


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (archive({"a.csv": TEXT, "b.csv": TEXT}), "holds 'a.csv', 'b.csv', not one table"),
        (archive({"xl/workbook.bin": ""}), "an xlsb workbook"),
        (gzip.compress(TEXT)[:-20], "not a readable gzip file"),
        (bz2.compress(TEXT)[:-20] + bytes(20), "not a readable bzip2 file"),
        (gzip.compress(gzip.compress(TEXT)), "compressed twice"),
        (gzip.compress(bytes(257) + b"ustar\0"), "tar archive"),
        (b"\x28\xb5\x2f\xfd", "Zstandard"),
        (b"$FL2@(#) SPSS", "an SPSS file"),
        (b"ARROW1 cut short", "not readable Feather"),
        (FILES["dta"]()[:200], "not readable Stata"),
        (ods([[(1, 'table:number-columns-repeated="900000000"')]]), "the limit is 16,384"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_refused_is_named(jcvma, content, message):
    jcvma.fit(content, status=1)
    assert message in jcvma.said


def test_merged_cells_belong_to_each_of_their_rows(jcvma):
    index = pd.MultiIndex.from_product([["North", "South", "West"], range(1, 7)], names=["store", "week"])
    frame = pd.DataFrame({"units": np.repeat([100, 500, 900], 6)}, index)
    spanned = 'table:number-rows-spanned="6"'
    rows = [[(store, spanned) if week == 1 else None, week, y] for (store, week), y in frame["units"].items()]
    for content in (
        written(lambda to: frame.to_excel(to, engine="openpyxl")),
        ods([["store", "week", "units"], *rows]),
    ):
        jcvma.fit(content)
        assert jcvma.predict("store,week\nNorth,7\nSouth,7\nWest,7\n") == approx([100, 500, 900])


def test_a_workbook_may_count_its_days_from_1904(jcvma):
    book = openpyxl.Workbook()
    book.epoch, first = CALENDAR_MAC_1904, (datetime.date(2024, 1, 1) - datetime.date(1904, 1, 1)).days
    for row in [["day", "units"], *([first + day, day] for day in range(12))]:
        book.active.append(row)
    jcvma.fit(written(book.save), "--trend day")
    assert jcvma.predict("day\n2024-01-21\n") == approx([20])


def test_rows_of_descriptions_get_advice_that_works(jcvma):
    top = ",units,other\nUnit,Number,Number\nType,Original,Original\nCollection month,1,1\nSeries ID,N1,S1\n"
    content = top + "".join(f"2015-{month:02}-01,{month},{month % 5}\n" for month in range(1, 13))
    jcvma.fit(content, status=1)
    assert "--header-row 5 for the names 'Series ID', 'N1', 'S1'" in jcvma.said
    assert "--header-row 1 --skip-rows 2 3 4 5 for 'units', 'other'" in jcvma.said
    assert jcvma.fit(content, "--header-row 1 --skip-rows 2 3 4 5")["rows"] == 12


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1250", "Łódź Poznań Gdańsk"),
        ("cp1250", "Poznań Toruń Opole"),
        ("cp1251", "Москва Казань Омск"),
        ("cp1252", "Málaga Logroño Cádiz"),
        ("cp1252", "Århus Malmö Tromsø"),
        ("cp1252", "Città Forlì Roma"),
        ("cp1252", "°C µg/m³ £"),
        ("cp1252", "Garðabær Þórshöfn Mývatn"),
        ("cp1254", "İzmir Muğla Aydın"),  # noqa: RUF001
        ("cp1254", "Eskişehir Gümüşhane Tekirdağ"),
        ("cp1257", "Šiauliai Panevėžys Klaipėda"),
        ("gbk", "苹果 香蕉 橙子"),
        ("gbk", "华东 华南 华北"),
        ("cp932", "東京 大阪 名古屋"),
        ("cp949", "서울 부산 대구"),
    ],
)
def test_a_code_page_is_known_by_its_words(jcvma, encoding, towns):
    jcvma.fit(TEXT, "--columns price")
    jcvma.predict(FRAME.assign(shop=towns.split() * 4).to_csv(index=False).encode(encoding))
    assert list(pd.read_csv(io.StringIO(jcvma.out))["shop"][:3]) == towns.split()


@pytest.mark.parametrize("name", ["PAR1", "FEA1", "FEA12", "ARROW1", "$FL2", "BZh91AY", "RDX2"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_header_may_start_as_a_binary_format_does(jcvma, name, pack):
    content = FRAME.rename(columns={FRAME.columns[0]: name}).to_csv(index=False).encode()
    assert content.startswith(name.encode()) and jcvma.fit(pack(content))["rows"] == len(FRAME)


def test_text_that_looks_like_a_sheets_escape_is_written_unchanged(tmp_path):
    texts = ["A_x0041_B", "_x005F_", "_x0041_x0042_", " a_x000D_ b ", "=_x0041_"]
    write_table(tmp_path / "out.xlsx", pd.DataFrame({"Order_x0020_Qty": texts, "units": 1.5}))
    assert read_table(tmp_path / "out.xlsx").cells["Order_x0020_Qty"].tolist() == texts
    assert [row[0] for row in sheet_rows(tmp_path / "out.xlsx")] == ["Order_x0020_Qty", *texts]


def sheet_rows(path):
    return [[cell.value for cell in row] for row in openpyxl.load_workbook(path).active.rows]


def test_a_workbook_gets_the_numbers_that_the_cells_meant(jcvma):
    jcvma.fit(TEXT)
    rows = [
        "visitors;price;shop;code;id;share;version",
        "2.147;7,50;a;007;1234567890123456789;5%;1.10",
        "NA;3;b;1;2;6%;x",
    ]
    jcvma.predict("\n".join(rows), "--out out.xlsx")
    assert [row[:-1] for row in sheet_rows("out.xlsx")[1:]] == [
        [2147, 7.5, "a", "007", "1234567890123456789", "5%", "1.10"],
        ["NA", 3, "b", "1", "2", "6%", "x"],
    ]


def test_cells_come_back_unchanged(jcvma):
    jcvma.fit(TEXT, "--columns price")
    ids = [1234567890123456789, 1234567890123456788, None]
    table = pa.table(
        {
            "price": [1.0, 2, 3],
            "id": ids,
            "ratio": [np.inf, -np.inf, 0.1],
            "tags": [[1], [], None],
            "text": list("aab"),
        }
    )
    content = written(lambda to: pq.write_table(table, to))
    for name in ("out.parquet", "out.csv", "out.xlsx"):
        jcvma.predict(content, f"--out {name}")
    assert pq.read_table("out.parquet").drop_columns("prediction").equals(table)
    assert pd.read_parquet("out.parquet")["id"][:2].tolist() == ids[:2]
    expected = [[str(ids[0]), "inf", "[1]"], [str(ids[1]), "-inf", "[]"]]
    assert [row[1:4] for row in csv.reader(Path("out.csv").read_text().splitlines()[1:3])] == expected
    assert [row[1:4] for row in sheet_rows("out.xlsx")[1:3]] == expected


def test_a_workbook_s_errors_and_whole_numbers_come_back(jcvma):
    jcvma.fit(TEXT, "--columns price")
    book = openpyxl.Workbook()
    for row in [["price", "ratio"], [1, "#DIV/0!"], [2.5, 4]]:
        book.active.append(row)
    jcvma.predict(written(book.save))
    assert [line.rpartition(",")[0] for line in jcvma.out.splitlines()[1:]] == ["1,#DIV/0!", "2.5,4"]


def test_terminal_escapes_are_spelt_out(jcvma):
    jcvma.fit(TEXT)
    content = "price,shop,\x1b[1mnote\n1,a,\x1b]0;title\x07\x9b2J\n"
    jcvma.predict(content)
    assert r"\x1b]0;title\x07\x9b2J" in jcvma.out and (jcvma.out + jcvma.said).replace("\n", "").isprintable()
    jcvma.predict(content, "--out out.csv")
    assert "\x1b]0;title\x07" in Path("out.csv").read_text("utf-8")


def test_a_long_text_that_is_repeated_is_held_once(jcvma):
    rows = np.arange(40_000)
    text = pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), ["long " * 600])
    table = pa.table({"price": rows % 7, "units": rows % 11, "text": text})
    content = written(lambda to: pq.write_table(table, to, store_schema=False))
    previous = pa.default_memory_pool()
    pa.set_memory_pool(POOL)
    try:
        assert jcvma.fit(content)["rows"] == len(rows)
    finally:
        pa.set_memory_pool(previous)
    assert POOL.max_memory() < 3_000 * len(rows) / 10


@pytest.mark.skipif(not os.path.isdir("/proc/self"), reason="needs a folder that even root cannot write to")
@pytest.mark.parametrize("name", ["/proc/out.csv", "/proc/out.xlsx", "/proc/out.parquet"])
def test_a_folder_that_takes_no_file_gives_one_line(jcvma, name):
    jcvma.fit(TEXT)
    jcvma.predict(TEXT, f"--out {name}", status=1)
    assert jcvma.said.count("\n") == 1 and name in jcvma.said and "partial" not in jcvma.said


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
def test_termination_in_mid_write_leaves_nothing(jcvma, monkeypatch, name):
    def terminate(_):
        assert callable(signal.getsignal(signal.SIGTERM)), "the signal would end the process on the spot"
        signal.raise_signal(signal.SIGTERM)

    jcvma.fit(TEXT)
    monkeypatch.setattr(os, "fsync", terminate)
    usual = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        jcvma.predict(TEXT, f"--out {name}", status=143)
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert jcvma.said == f"jcvma: error: terminated, so {name} was not written\n"
    assert sorted(os.listdir()) == ["model.json", "new", "train"]
