"""The fast route gives what the careful one gives, and a file in pieces what the whole file gives."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jcvma_torch._io import ReadOptions, layout, read_table, reading, text, typed, values
from jcvma_torch._io.numbers import clean_numbers, read_numbers

CELLS = [
    "1",
    "-2.5",
    "1.234",
    "",
    "NA",
    "x y",
    " 3",
    '"q"',
    '"a,b"',
    '"a""b"',
    '5" disk',
    '"two\nlines"',
    ' "s"',
    "é",
]
CELLS += ["\xa0", '"a"b', "1e5", "\\", "'"]
LINES = st.one_of(
    st.lists(st.sampled_from(CELLS), min_size=3, max_size=3).map(",".join),
    st.sampled_from(["", ",,", "a,b,c", "1,2", "1,2,3,", "Total,1,2", "Source: us", "\ufeffa,b,c"]),
)


def outcome(read):
    """What is read and what is said, or else the error."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            result = read()
        except ValueError as error:
            return str(error)
    return result.astype(object).fillna("gap").to_dict("tight"), [str(note.message) for note in notes]


@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=2).map(",".join), min_size=1, max_size=3)
)
@example(['"a,b",1', 'é,"a""b"'])
def test_pyarrow_splits_a_block_as_the_csv_module_does(lines):
    block = "\n".join(lines) + "\n"
    if (cells := text.split_regular(block, ",", 2)) is not None:
        assert [list(row.values()) for row in cells.to_pylist()] == [
            row.cells for row in text._split(block, iter(()), ",", 2, 1)
        ]


@given(
    st.dictionaries(st.integers(0, 1199), LINES, max_size=4),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(0, 1300),
)
@settings(max_examples=40)
def test_the_two_routes_read_a_file_alike(saved, odd_lines, end, skipped):
    lines = [odd_lines.get(row, f"{row % 13},{row / 8},w{row % 3}") for row in range(1200)]
    path = saved(end.join(["a,b,c", *lines, "", "Source: us"]))

    def read():
        return read_table(path, ReadOptions(skip_rows=(skipped,), keep_totals=True)).cells

    careful = outcome(read)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK", 2_500)
        assert outcome(read) == careful


def test_regular_lines_take_the_fast_route(saved, monkeypatch):
    grids, add = [], layout._Body.add_grid
    monkeypatch.setattr(text, "BLOCK", 20_000)
    monkeypatch.setattr(
        layout._Body, "add_grid", lambda body, grid: grids.append(len(grid.cells)) or add(body, grid)
    )
    assert len(read_table(saved("a,b\n" + '1.5,"New York, NY"\n' * 20_000)).cells) == 20_000
    assert sum(grids) > 16_000


@given(
    st.lists(
        st.from_regex(
            r"[-+]?[0-9]{0,4}[.,]?[0-9]{0,4}([eE][-+]?[0-9]{1,3})?|(?i:-?nan?|inf|0x1p3|null)", fullmatch=True
        ),
        min_size=1,
        max_size=3,
    )
)
def test_arrow_reads_numbers_as_the_careful_reader_does(cells):
    column = pd.Series(cells, dtype=object)
    if (numbers := clean_numbers(column)) is not None:
        readings = read_numbers(column)
        assert_array_equal(numbers, readings.point)
        assert not readings.words.any()


@given(
    st.lists(
        st.lists(
            st.sampled_from(["1.234", "2.5", "7", "", "1,234", "0,5", "-999", "-999,0", "2.000", ","]),
            min_size=2,
            max_size=2,
        ),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from([",", ";", None]),
)
@pytest.mark.parametrize("options", [ReadOptions(), ReadOptions(missing=("-999",)), ReadOptions(decimal=",")])
def test_the_short_cut_to_numbers_changes_no_decision(options, rows, delimiter):
    def read():
        cells = pd.DataFrame(rows, columns=["a", "b"], dtype=object)
        return values.Table(cells, options, delimiter).values({"a": None, "b": None})

    fast = outcome(read)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(values, "clean_numbers", lambda *_: None)
        assert outcome(read) == fast


def test_a_long_column_of_identifiers_is_text_and_one_of_amounts_is_not():
    cells = pd.DataFrame(
        {
            name: [form.format(row) for row in range(20_000)]
            for name, form in {"id": "k{}", "price": "${}"}.items()
        }
    )
    read = values.Table(cells).values({"id": None, "price": None})
    assert read["id"].equals(cells["id"].astype(object)) and read["price"].tolist() == list(range(20_000))


@pytest.fixture
def small_pieces(monkeypatch):
    def use():
        monkeypatch.setattr(text, "BLOCK", 3_000)
        for module in (layout, reading, typed):
            monkeypatch.setattr(module, "PIECE_ROWS", 400)

    return use


@pytest.mark.parametrize("source", ["csv", "parquet"])
@pytest.mark.parametrize("out", ["out.csv", "out.parquet", "out.xlsx"])
def test_a_file_is_predicted_in_pieces_as_it_is_whole(jcvma, small_pieces, source, out):
    rows = np.arange(1_500)
    frame = pd.DataFrame(
        {"price": rows % 17 + 0.25, "shop": np.resize(list("abc"), 1_500), "units": rows % 17}
    )
    jcvma.fit(frame.to_csv(index=False))
    frame.loc[::100, "price"], frame.loc[::300, "shop"] = np.nan, "new"
    content = getattr(frame, f"to_{source}")(index=False)
    read = {
        "csv": pd.read_csv,
        "parquet": pd.read_parquet,
        "xlsx": lambda path: pd.read_excel(path, engine="calamine"),
    }
    jcvma.predict(content, f"--out {out}")
    whole, said = read[out[4:]](out), jcvma.said
    small_pieces()
    jcvma.predict(content, f"--out {out}")
    pd.testing.assert_frame_equal(read[out[4:]](out), whole)
    assert jcvma.said == said and "filled 15 gaps" in said and len(whole) == 1_500


def test_a_late_piece_cannot_change_the_reading_of_an_early_one(jcvma, small_pieces, tmp_path):
    jcvma.fit("price,units\n" + "".join(f"{each}.5,{each}\n" for each in range(12)))
    small_pieces()
    jcvma.predict("price,shop\n" + "1.250,a\n" * 2_000 + '"2,5",a\n', "--out out.csv", status=1)
    assert "line 2002: '2,5' has another decimal mark" in jcvma.said
    assert not list(tmp_path.glob("*out*")) + list(tmp_path.glob(".*"))
