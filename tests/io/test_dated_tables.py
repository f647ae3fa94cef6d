"""What a forecast needs of a table: its dates, the names of its series, and long rows."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jcvma_torch as jt
from jcvma_torch._io import ReadOptions, read_table, write_table
from jcvma_torch._io.date_parts import with_whole_dates
from jcvma_torch._io.frames import from_arrow, plain
from jcvma_torch._io.series_names import merge_spellings, series_names
from jcvma_torch._io.values import Table
from jcvma_torch._io.wide import long_rows, wide_layout
from jcvma_torch._io.writing import for_sheet

MONTHS = pd.date_range("2020-01-01", periods=24, freq="MS")


def dates_in(table, name):
    return table.values({name: "date"})[name].dt.tz_localize(None).tolist()


@pytest.mark.parametrize("kind", [pa.timestamp("ns"), pa.timestamp("s", "Europe/Oslo"), pa.date32()])
def test_arrow_dates_keep_their_name(kind):
    column = from_arrow(pa.table({"day": pa.array(MONTHS).cast(kind)}))["day"]
    assert plain(column).name == "day"


@pytest.mark.parametrize("save", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_timestamps_forecast_as_from_csv(jcvma, tmp_path, save):
    frame = pd.DataFrame({"day": MONTHS, "units": np.arange(24.0) % 5})
    save(frame, tmp_path / "typed")
    expected = jcvma.fit(frame.to_csv(index=False), "--time day")
    assert jcvma.fit((tmp_path / "typed").read_bytes(), "--time day")["cv_loss"] == expected["cv_loss"]


@pytest.mark.parametrize(
    ("period", "start"),
    [
        (("2024-03-05", "D"), "2024-03-05"),
        (("2024-03", "M"), "2024-03-01"),
        (("2024Q1", "Q-MAR"), "2023-04-01"),
    ],
)
def test_periods_are_their_starts(tmp_path, period, start):
    frame = pd.DataFrame({"when": pd.array([pd.Period(*period), None])})
    frame.to_parquet(tmp_path / "periods")
    tables = [read_table(tmp_path / "periods"), *(Table(frame.astype(kind)) for kind in (object, "category"))]
    for table in [Table(frame), *tables]:
        assert dates_in(table, "when") == [pd.Timestamp(start), pd.NaT]


def test_periods_are_read_by_a_process_that_has_written_none(tmp_path):
    pd.DataFrame({"when": pd.period_range("2024-03-05", periods=2)}).to_parquet(tmp_path / "periods")
    code = "import sys, jcvma_torch._io as io; print(io.read_table(sys.argv[1]).values({'when': 'date'}))"
    assert b"2024-03-06" in subprocess.check_output([sys.executable, "-c", code, tmp_path / "periods"])


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize("dates", [MONTHS, MONTHS[::3], MONTHS[9:15] + pd.Timedelta(days=4)])
def test_whole_months_settle_the_order_of_day_and_month(form, dates):
    with pytest.warns(jt.TableWarning, match="whole months apart"):
        assert dates_in(Table(pd.DataFrame({"d": dates.strftime(form)})), "d") == list(dates)


@pytest.mark.parametrize("dates", [MONTHS[:12], MONTHS[[0, 1, 2, 12, 13, 14]]])
def test_dates_that_may_be_days_of_january_stay_in_doubt(dates):
    with pytest.raises(ValueError, match="--date-order"):
        dates_in(Table(pd.DataFrame({"d": dates.strftime("%d/%m/%Y")})), "d")


@pytest.mark.parametrize(
    ("cells", "advised", "date"),
    [
        ([202312, 202313], "2023-W13", "2023-03-27"),
        ([*range(19981, 19985), *range(19991, 19995)], "1998-Q1", "1998"),
    ],
)
def test_the_advice_on_weeks_and_quarters_works(cells, advised, date):
    with pytest.raises(ValueError, match=advised):
        dates_in(Table(pd.DataFrame({"d": cells})), "d")
    assert dates_in(Table(pd.DataFrame({"d": [advised]})), "d") == [pd.Timestamp(date)]


@pytest.mark.filterwarnings("ignore:took the dates from")
@pytest.mark.parametrize("time", ["Year,Month", "month,year", "month", "year"])
@pytest.mark.parametrize("form", ["%m", "%b", "%B"])
def test_columns_for_year_and_month(time, form):
    table = Table(pd.DataFrame({"Month": MONTHS.strftime(form), "Year": MONTHS.year, "units": 1}))
    joined, name = with_whole_dates(table, time)
    assert (joined.names, dates_in(joined, name)) == (["units", "Year,Month"], list(MONTHS))
    for new in (table, joined):
        assert dates_in(*with_whole_dates(new, name)) == list(MONTHS)


def test_other_parts_of_dates():
    cells = pd.DataFrame(
        {"Jahr": [2024], "KW": [5], "quarter": "Q2", "month": 2, "day": 29, "hour": 7, "x": 1}
    )
    expected = {"Jahr,KW": "2024-01-29", "Jahr,quarter": "2024-04", "Jahr,month,day,hour": "2024-02-29 07:00"}
    for time, date in expected.items():
        assert dates_in(*with_whole_dates(Table(cells), time)) == [pd.Timestamp(date)]
    with pytest.raises(ValueError, match="make no date"):
        with_whole_dates(Table(cells), "Jahr,x")


def test_a_column_that_is_a_date_alone_stays_so():
    harvests = Table(pd.DataFrame({"year": [2020, 2021], "month": [8, 9]}))
    by_month = Table(pd.DataFrame({"year": MONTHS.year, "month": MONTHS.month}))
    whole = Table(pd.DataFrame({"year": MONTHS.year, "month": MONTHS.strftime("%Y-%m")}))
    for table, time, series in [(harvests, "year", []), (by_month, "year", ["month"]), (whole, "month", [])]:
        assert with_whole_dates(table, time, series) == (table, time)


def test_na_is_the_name_of_a_series(saved):
    table = read_table(saved("region,units\nNA,1\nEU,2\n,3\nnull,4\n"))
    assert series_names(table, ["region"])["region"].tolist() == ["NA", "EU", None, "null"]


@pytest.mark.parametrize("other", ["NORTH", "North.", "\uff2eorth"])
def test_spellings_of_a_name_merge_unless_they_share_dates(other):
    names = pd.DataFrame({"shop": ["North", "North", other, None]}, dtype=object)
    with pytest.warns(jt.TableWarning, match=f"merged '{other}' with 'North'"):
        assert merge_spellings(names, np.array([1, 2, 3, 1]))["shop"].tolist() == ["North"] * 3 + [None]
    assert merge_spellings(names, np.array([1, 2, 1, 1])).equals(names)


def test_names_on_the_first_row_of_a_block_get_advice_that_works():
    cells = pd.DataFrame({"shop": ["A", None, None, "B", None, None]})
    with pytest.raises(ValueError, match=r"'shop', row 1: .* first row of its block"):
        series_names(Table(cells), ["shop"])
    assert series_names(Table(cells.ffill()), ["shop"])["shop"].tolist() == [*"AAABBB"]
    assert (
        series_names(Table(cells.replace("B", "A")), ["shop"])["shop"].count() == 2
    )  # a series without a name


def test_codes_that_are_one_number_stay_text_in_a_sheet(saved, tmp_path):
    table = read_table(saved("item,price\n1.1,2.5\n1.10,3.5\n"))
    write_table(tmp_path / "out.xlsx", for_sheet(table, []))
    assert read_table(tmp_path / "out.xlsx").cells.to_numpy().tolist() == [["1.1", 2.5], ["1.10", 3.5]]


WIDE = {
    "by series": "month,A,NA\n2024-01,1,4\n2024-02,2,\n2024-03,3,6\n",
    "with a total": "month;A;NA;Total\n2024-01;1,0;4;5\n2024-02;2,0;;2\n2024-03;3,0;6;9\n",
    "with remarks": "month,A,note,NA\n2024-01,1,checked,4\n2024-02,2,,\n2024-03,3,late,6\n",
    "year and month": "year,month,A,NA\n2024,1,1,4\n2024,2,2,\n2024,3,3,6\n",
    "by date": "item,2024-01,2024-02,2024-03\nA,1,2,3\nNA,4,,6\n",
    "titled": "Sales\n\nitem,Jan-24,Feb-24,Mar-24,Q1 2024,Total\nA,1,2,3,6,6\n"
    "NA,4,-,6,10,10\nTotal,5,2,9,16,16\n",
    "digits": "item,202401,202402,202403\nA,1,2,3\nNA,4,,6\n",
    "by year": "item,year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n"
    "A,2024,1,2,3,,,,,,,,,\nNA,2024,4,,6,,,,,,,,,\n",
}


def triples(long):
    names = series_names(long.table, long.series).agg("/".join, axis=1)
    values = long.table.values({long.target: "number"})[long.target]
    months = (f"{date:%Y-%m}" for date in dates_in(long.table, long.time))
    return set(zip(names, months, values, strict=True))


def read_wide(path, **names):
    return long_rows(read_table(path, ReadOptions(wide=True)), **names)


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
@pytest.mark.parametrize("content", WIDE.values(), ids=WIDE)
def test_wide_tables_give_the_same_long_rows(saved, content):
    expected = {("A", "2024-01", 1), ("A", "2024-02", 2), ("A", "2024-03", 3)}
    assert triples(read_wide(saved(content))) == expected | {("NA", "2024-01", 4), ("NA", "2024-03", 6)}


def test_item_numbers_are_no_years_and_an_index_may_hold_the_dates(saved, tmp_path):
    frame = pd.DataFrame(np.arange(12.0).reshape(4, 3) ** 2, MONTHS[:4], ["2001", "2002", "2003"])
    frame.to_parquet(tmp_path / "wide")
    expected = {(item, f"{date:%Y-%m}", y) for (date, item), y in frame.stack().items()}
    assert triples(read_wide(saved(frame.to_csv()))) == triples(read_wide(tmp_path / "wide")) == expected


def test_blocks_of_dates_are_told_apart_by_their_texts(saved):
    long = read_wide(saved("month,region,tea\n2024-01,N,1\n2024-02,N,2\n2024-01,S,4\n"))
    assert triples(long) == {("N/tea", "2024-01", 1), ("N/tea", "2024-02", 2), ("S/tea", "2024-01", 4)}


def test_a_column_of_totals_is_known_by_its_sums(saved):
    frame = pd.DataFrame(np.arange(12).reshape(6, 2) ** 2, MONTHS[:6], ["Nord", "Süd"])
    with pytest.warns(jt.TableWarning, match="left out 'Alle' as totals"):
        long = read_wide(saved(frame.assign(Alle=frame.sum(axis=1)).to_csv()), target="units")
    assert long.table.cells["units"].sum() == frame.sum().sum()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("A,B,C\n1,2,3\n4,5,7\n", "needs dates"),
        (
            "item,2024-01,2024-02,2024-03\nA,1,2,3\nB,4,5,7\nC,4,many,6\n",
            "'2024-02', line 4: 'many' is not a number",
        ),
    ],
)
def test_faults_of_a_wide_table_are_named(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_wide(saved(content))


def test_wide_tables_are_recognised(saved):
    layouts = {
        WIDE["by date"]: "date",
        WIDE["by year"]: "date",
        "day,A,B,C\n2024-01-01,1,2,4\n2024-01-02,1,2,5\n": "series",
        "day,shop,price,units\n2024-01-01,North,2,4\n2024-01-02,North,2,5\n": None,
        "a,b,c,d\n1,2,3,4\n5,6,7,9\n": None,
    }
    assert {content: wide_layout(read_table(saved(content))) for content in layouts} == layouts
