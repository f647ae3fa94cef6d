"""A model reads new rows as it read its training rows, and points out what they cannot mean."""

import numpy as np
import pytest
from pytest import approx

VISITORS = range(1100, 3000, 100)
GERMAN = "visitors,units\n" + "".join(f"{each / 1000:.3f},{each // 10}\n" for each in VISITORS)
ENGLISH = "visitors;units\n" + "".join(f"{each:,};{each // 10}\n" for each in VISITORS)


def lines(name, cells, units=None):
    units = range(len(cells)) if units is None else units
    return f"{name},units\n" + "".join(f"{cell},{y}\n" for cell, y in zip(cells, units, strict=True))


def test_the_ensemble_remembers_too(jcvma):
    jcvma.fit(GERMAN, "--decimal comma --ensemble")
    assert jcvma.predict("visitors,shop\n1.500,a\n") == approx([150], rel=0.02)


def test_the_decimal_mark_is_remembered(jcvma):
    jcvma.fit(GERMAN, "--decimal comma")
    assert jcvma.predict("visitors,shop\n1.500,a\n") == approx([150])
    assert "1.234 as 1234 and 1,234 as 1.234, as in the training table" in jcvma.said
    assert jcvma.predict("visitors,shop\n1500.5,a\n1.500,a\n") == approx([150.05, 0.15])
    assert jcvma.predict("visitors,shop\n1.500,a\n", "--decimal point") == approx([0.15])


def test_whole_numbers_take_the_mark_of_their_table(jcvma):
    jcvma.fit("a;units\n" + "".join(f"{each};{each},5\n" for each in range(900, 920)))
    assert jcvma.predict("a;shop\n1.000;x\n") == approx([1000.5])


@pytest.mark.parametrize(("training", "mark", "cell"), [(GERMAN, ",", "1,500"), (ENGLISH, ".", "1.500")])
def test_a_remembered_mark_is_not_forced_on_another_country_s_file(jcvma, training, mark, cell):
    jcvma.fit(training, f"--decimal {mark}")
    jcvma.predict(f"visitors;shop\n{cell};a\n", status=1)
    assert "--decimal point or --decimal comma" in jcvma.said


@pytest.mark.parametrize(
    ("form", "good", "bad", "message"),
    [
        ("{}%", ["10%", "0.1"], "10", "'10' has no % sign"),
        ("{}", ["10"], "10%", "'10%' has a % sign"),
        ("{} kg", ["10 kg", "10"], "10 g", "is in g, but the training table's values were in kg"),
        ("${}", ["USD 10", "10"], "€10", "is in €, but the training table's values were in $"),
    ],
)
def test_the_unit_is_remembered(jcvma, form, good, bad, message):
    jcvma.fit(lines("a", [form.format(each) for each in range(20)]))
    for cell in good:
        assert jcvma.predict(f"a,shop\n{cell},x\n") == approx([10])
    jcvma.predict(f"a,shop\n{bad},x\n", status=1)
    assert message in jcvma.said


@pytest.mark.parametrize("flags", ["", "--date-order dmy"])
def test_the_order_of_day_and_month_is_remembered(jcvma, flags):
    jcvma.fit(
        lines("date", [f"{day:02}/01/2024" for day in range(5, 25)], range(5, 25)), f"--trend date {flags}"
    )
    assert jcvma.predict("date\n01/02/2024\n02/02/2024\n") == approx([32, 33])
    assert "read as 2024-02-01, as in the training table" in jcvma.said
    assert jcvma.predict("date\n01/02/2024\n01/13/2024\n") == approx([2, 13])
    for other_form in ("1/2/2024", "01.02.2024"):
        jcvma.predict(f"date\n{other_form}\n", status=1)
        assert "--date-order" in jcvma.said


@pytest.mark.parametrize(("column", "mark"), [(0, -999), (0, 9999), (1, -200)])
def test_a_mark_for_gaps_is_pointed_out(jcvma, column, mark):
    table = np.column_stack([np.arange(30) % 7 + 2, 100 + np.arange(30) * 7 % 90])
    table[[3, 11], column] = mark
    jcvma.fit(lines("price", *table.T))
    assert f"{mark} (2 times) in '{['price', 'units'][column]}'" in jcvma.said and "--missing" in jcvma.said
    jcvma.fit(lines("price", *table.T), f"--missing {mark}")
    assert "far from all others" not in jcvma.said


def test_zeros_and_single_outliers_are_not_taken_for_marks(jcvma):
    jcvma.fit(lines("price", [5000, *range(2, 21)], [0, 0, 0, *range(500, 517)]))
    assert "far from all others" not in jcvma.said


@pytest.mark.parametrize(
    ("levels", "suspect"),
    [
        ([500, 90, 820, 150, 40, 700], True),
        ([10, 20, 30, 40, 50, 60], False),
        ((np.arange(12) - 5) ** 2, False),
    ],
)
def test_numbers_that_stand_for_categories_are_pointed_out(jcvma, levels, suspect):
    store = np.arange(120) % len(levels)
    jcvma.fit(lines("store", store + 1, np.array(levels)[store] + np.arange(120) % 7))
    assert ("'store', whose numbers look like codes" in jcvma.said) == suspect
    assert ("--categorical" in jcvma.said) == suspect


def test_many_categories_are_not_called_identifiers(jcvma):
    jcvma.fit(lines("shop", [f"shop {row % 110}" for row in range(1100)]))
    assert "more than 100 categories" in jcvma.said and "--categorical" in jcvma.said
    assert "identifier" not in jcvma.said


def test_a_fit_without_predictors_is_warned_of(jcvma, saved):
    table = lines("date", [f"2024-01-{day:02}" for day in range(1, 21)])
    jcvma.fit(table)
    assert "jcvma: warning: no predictor is left" in jcvma.said and "--trend" in jcvma.said
    jcvma.run("backtest", saved(table), "--target", "units", "--window", 18, "--p", 2, "--quiet")
    assert "jcvma: warning: no predictor is left" in jcvma.said
