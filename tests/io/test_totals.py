"""Totals are known by their sums, and rows that only happen to add up are kept."""

import numpy as np
import pandas as pd
import pytest

UNITS = [128, 143, 152, 165, 159, 184, 181, 175, 173, 133, 144, 116]
DAYS = [f"2024-01-{day:02}" for day in range(1, 13)]
TOWNS = [f"town {letter}" for letter in "abcdefghijkl"]
TOTAL = sum(UNITS)


def table(rows, header="name,units"):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def grouped(label, above=False):
    """Three regions of four months, each with its subtotal."""
    rows = []
    for region, units in zip(["North", "South", "West"], np.reshape(UNITS, (3, 4)), strict=True):
        months = [[region, month, each] for month, each in zip("abcd", units, strict=True)]
        subtotal = [[*label.format(region).split(","), units.sum()]]
        rows += subtotal + months if above else months + subtotal
    return rows


DATED, NAMED = list(zip(DAYS, UNITS, strict=True)), list(zip(TOWNS, UNITS, strict=True))
REGIONS = "region,month,units"
TABLES = {
    "in any word": table([*DATED, ["Gesamtergebnis", TOTAL]]),
    "unlabelled": table([*DATED, ["", TOTAL]]),
    "among names": table([*NAMED, ["合計", TOTAL]]),
    "on top": table([["World", TOTAL], *NAMED]),
    "rounded": table([*DATED, ["All", TOTAL + 1]]),
    "with thousands marks": table([*DATED, ["Totaal", f'"{TOTAL:,}"']]),
    "with a mean below": table([*DATED, ["Somme", TOTAL], ["Moyenne", TOTAL // 12]]),
    "beside a mean": table([*((7, *row) for row in DATED), [7, "All", TOTAL]], "price,day,units"),
    "among years": table([*enumerate(UNITS, 2001), ["Alle", TOTAL]]),
    "numbers alone": table([*enumerate(UNITS), [66, TOTAL]]),
    "subtotals": table(grouped("{},Zwischensumme"), REGIONS),
    "subtotals and a total": table([*grouped("{} Ergebnis,"), ["Gesamtergebnis", "", TOTAL]], REGIONS),
    "subtotals above": table([*grouped("{},", above=True), ["Totale", "", TOTAL]], REGIONS),
}


@pytest.mark.parametrize("form", TABLES)
def test_totals_are_not_fitted(jcvma, form):
    assert jcvma.fit(TABLES[form])["rows"] == 12
    assert "of totals, known by their sums" in jcvma.said


def test_totals_are_not_predicted_unless_kept(jcvma):
    assert jcvma.fit(TABLES["subtotals"], "--keep-totals")["rows"] == 15
    assert len(jcvma.predict(TABLES["subtotals"])) == 12
    assert len(jcvma.predict(TABLES["subtotals"], "--keep-totals")) == 15


def test_a_total_below_thousands_of_rows(jcvma):
    units = np.random.default_rng(0).integers(1000, size=5000)
    assert (
        jcvma.fit(table([*zip(np.resize(TOWNS, 5000), units, strict=True), ["Yhteensä", units.sum()]]))[
            "rows"
        ]
        == 5000
    )


@pytest.mark.parametrize(
    "units", [[1, 2, 3] * 4, 2 ** np.arange(12), np.repeat(UNITS[:6], 2), [0] * 12], ids=str
)
def test_patterns_that_add_up_are_kept(jcvma, units):
    assert jcvma.fit(table(zip(TOWNS, units, strict=True)))["rows"] == 12


def test_random_tables_lose_no_row():
    from jcvma_torch._io.totals import without_totals

    random = np.random.default_rng(0)
    for rows in random.integers(4, 13, size=200):
        columns = {
            "count": random.poisson(random.choice([1, 4, 20]), rows),
            "size": random.lognormal(size=rows),
        }
        cells = pd.DataFrame({"name": TOWNS[:rows]} | columns)
        assert len(without_totals(cells)) == rows


def test_rows_to_predict_below_a_blank_line_are_rows(jcvma):
    past = table([(day, 7, units) for day, units in DATED], "date,price,units")
    jcvma.fit(past)
    assert len(jcvma.predict(past + "\n2024-01-25,,\n2024-01-26,,\n\nSource: the tills,,\n")) == 14
    assert "skipped 1 line of totals or notes" in jcvma.said


@pytest.mark.parametrize("last", ["\nEast,,", "\nNorth,e,", "Average,a,120"])
def test_a_last_row_that_may_be_data_is_predicted(jcvma, last):
    past = table([row for row in grouped("{},") if row[1]], REGIONS)
    jcvma.fit(past)
    assert len(jcvma.predict(past + last)) == 13
