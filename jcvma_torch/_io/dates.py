"""Recognising a column of dates, and reading it. A week, a month, a quarter or a range is its start."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import label

DAY_ZERO = "1899-12-30"  # from which a spreadsheet counts its days, unless it counts from 1904

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PARTS = {
    "Y": r"(?P<year>[12]\d{3})",  # where few other digits show that this is a date
    "YYYY": r"(?P<year>\d{4})",
    "YY": r"(?P<year>\d\d|\d{4})",
    "M": r"(?P<month>\d\d?)",
    "MM": r"(?P<month>0\d|1[0-2])",
    "D": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "Mon": rf"(?P<name>{'|'.join(_MONTHS)})(?:t|uary|ruary|ch|il|e|y|ust|tember|ober|ember)?\.?",
    "Month": rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?",  # which takes in "Januar" and "Juni"
    "_": r"[-/.:_' ]{0,2}",
}
_DAYS = [
    r"{YYYY}[-/.年년] ?{M}[-/.月월] ?{D}[.日일]?",
    r"(?P<first>\d\d?)(?:[-/.]|\. )(?P<second>\d\d?)(?:[-/.]|\. ){YY}",
    r"{D}\.?[-/ ]{Month},?[-/ ]{YY}",
    r"{D}{Mon}{YY}",
    r"{Month}[- ](?:{D},?[- ])?{YYYY}",
    r"{Mon} {D}, {YY}",
    r"{Mon}{_}{YY}",
    r"{Y}{_}{Mon}(?:[-/ ]{D})?",
    r"{Y}[-/]{MM}",
    r"{Y}{_}[M年]{M}月?",
    r"{M}[-/](?P<year>(?:18|19|20)\d\d)",
    r"{YY}{_}Q(?P<quarter>[1-4])",
    r"Q(?P<quarter>[1-4]){_}{YY}",
    r"(?P<quarter>[1-4])Q{_}{YY}",
    r"{Y}{_}[HS](?P<half>[12])",
    r"{Y}{_}W(?P<week>\d\d?)(?:-(?P<weekday>[1-7]))?",
    r"W(?P<week>\d\d?)[-/ ]{Y}",
]
# Bare digits are dates only in a column that is said to hold dates.
_DIGITS = [r"{YYYY}(?P<month>\d\d)(?P<day>\d\d)", r"{Y}{MM}", r"{Y}", r"{MM}\.{Y}"]
_DAY_FORMS, _DIGIT_FORMS = (
    [re.compile(form.format(**_PARTS), re.IGNORECASE) for form in forms] for forms in (_DAYS, _DIGITS)
)
# The period that each field of a date makes it stand for, the shortest first.
_PERIODS = {"day": "day", "first": "day", "weekday": "day", "week": "week", "month": "month", "name": "month"}
_PERIODS |= {"quarter": "quarter", "half": "half-year", "year": "year"}
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>.+?)(?:(?:T|:|,? )(?P<time>\d\d?:\d\d.*))?",
    re.IGNORECASE,
)
_DAY_AND_MONTH = re.compile(r"(?<![\d./-])(\d\d?)([-/.]) ?(\d\d?)[-/.]")
_RANGE_END = re.compile(r"(?: [-\u2013] | to |/(?=\d{4}-\d\d-\d\d))(?=.*\d).*")
_COMPACT_TIME = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[T ]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z?)")
_SERIAL = re.compile(r"[1-7]\d{4}(?:\.\d+)?")  # a spreadsheet's own count of days, for 1927 to 2119
_QUARTER_DIGITS = re.compile(r"(18|19|20)\d\d[1-4]")  # 19981, which would pass for such a count
_WEEK_DIGITS = re.compile(r"((?:19|20)\d\d)[-/.]?(1[3-9]|[2-4]\d|5[0-3])")  # 202313, which is no month
_FEW_DAYS = 7  # that may all end in 1 to 4 by chance
_UNIX = re.compile(r"([1-3]?\d{9})((?:\d{3}){0,3})(\.\d+)?")  # seconds, and thousandths of them, to 2096
_YEARS_AHEAD = 10  # two-digit years are not taken to start later than this after today
_SAMPLE = 200
_CALENDAR_CYCLE = 146_097  # days in 400 years, after which dates and weekdays repeat together
_NANOSECOND_DAYS = pd.Timedelta.max.days  # on either side of 1970, that pandas can count in nanoseconds
_NO_DAY, _NO_TIME = np.datetime64("NaT", "us"), np.timedelta64("NaT", "us")


class _Split(NamedTuple):
    day: str
    time: str


def holds_dates(column: pd.Series) -> bool:
    """Whether most of a column that is not numbers looks like dates."""
    if column.dtype.kind == "M":  # in its own zone, the end of the year 9999 may be too late to print
        return bool(column.count())
    sample = [text for text in map(label, column.dropna().iloc[:_SAMPLE]) if text]
    return 2 * sum(map(is_date, sample)) > len(sample)


def is_date(cell: object) -> bool:
    return _fields(_split(label(cell)).day, _DAY_FORMS) is not None


def period_of(cell: object) -> str | None:
    """The period that a date names, such as "month", even in bare digits; None if it is no date."""
    fields = _fields(_split(label(cell)).day, _DAY_FORMS + _DIGIT_FORMS)
    return next(period for field, period in _PERIODS.items() if field in fields) if fields else None


def month_number(cell: object) -> int | None:
    """3 for "Mar" or "March"."""
    fields = _fields(f"{label(cell)} 2000", _DAY_FORMS) or {}
    return _MONTHS.index(fields["name"].lower()) + 1 if fields.keys() == {"name", "year"} else None


def read_dates(
    labels: pd.Series, order: str, *, near: int | None = None, day_zero: str = DAY_ZERO, local: bool = False
) -> pd.Series:
    """Moments in UTC, or if `local` by their own clocks; NaT for a label that is no date.

    `order` is "dmy" or "mdy". A year of two digits is the one nearest to the year `near`.
    """
    codes, texts = pd.factorize(labels)
    parts = [_split(text) for text in texts]
    fields = {day: _fields(day, _DAY_FORMS + _DIGIT_FORMS) for day in {part.day for part in parts}}
    are_quarters = not near and len(fields) > _FEW_DAYS and all(map(_QUARTER_DIGITS.fullmatch, fields))
    near = near or _middle_year({int(each["year"]) for each in fields.values() if each and _is_short(each)})
    days = {day: _day(each, order, near) if each else _count(day, day_zero) for day, each in fields.items()}
    if are_quarters or _lacks_years([fields[part.day] for part in parts]):
        days = dict.fromkeys(days, _NO_DAY)
    times = {text: _time(text, local) for text in {part.time for part in parts}}
    moments = np.array([*(days[part.day] for part in parts), _NO_DAY], "datetime64[us]")
    moments += np.array([*(times[part.time] for part in parts), _NO_TIME], "timedelta64[us]")
    return pd.Series(moments[codes], labels.index).dt.tz_localize("UTC")


def safer_form(text: str) -> str:
    """Advice on a label that is no date."""
    if week := _WEEK_DIGITS.fullmatch(text):
        return f"if these are weeks, write each with a W, as {week[1]}-W{week[2]}"
    if _QUARTER_DIGITS.fullmatch(text):
        return f"if these are quarters, write each with a Q, as {text[:4]}-Q{text[4]}"
    return "2024-01-31 is the safest form"


def are_months(moments: pd.Series) -> bool:
    """Whether the dates keep one day of the month, and run on from one year into the next in step.

    With day and month swapped they would be the first days of January, year after year.
    """
    dates = pd.DatetimeIndex(moments.dropna().unique()).sort_values()
    steps, new_year = np.diff(12 * dates.year + dates.month), np.diff(dates.year) > 0
    return dates.day.nunique() == 1 and bool(new_year.any() and steps[new_year].min() == steps.min())


def form_of(labels: pd.Series) -> str:
    """For dates like 03/01/2024: their separator, then "0" if they are padded with zeros and "1" if not."""
    found = [match for text in labels.dropna().unique()[:_SAMPLE] if (match := _DAY_AND_MONTH.search(text))]
    small = [part for match in found for part in match.group(1, 3) if int(part) < 10]
    return "".join(match[2] for match in found[:1]) + "".join("10"[len(part) - 1] for part in small[:1])


def has_short_year(cell: object) -> bool:
    return _is_short(_fields(_split(label(cell)).day, _DAY_FORMS))


def as_numbers(column: pd.Series) -> pd.Series:
    """Dates as days since 1970-01-01; numbers as they are."""
    if column.dtype.kind != "M":
        return column
    since = column.dt.tz_convert(None).to_numpy() - np.datetime64(0, "s")  # in the column's own resolution
    return pd.Series(since / np.timedelta64(1, "D"), column.index, name=column.name)


def calendar_moments(days: np.ndarray) -> pd.Series:
    """Moments with the seasons, weekdays and times of these days since 1970, in years that pandas can hold.

    A far-off day, such as 9999-12-31 for "never", moves by whole cycles of the calendar.
    """
    nearer = days - _CALENDAR_CYCLE * np.round(days / _CALENDAR_CYCLE)
    return pd.Series(pd.to_datetime(np.where(abs(days) > _NANOSECOND_DAYS, nearer, days), unit="D", utc=True))


def _split(text: str) -> _Split:
    if compact := _COMPACT_TIME.fullmatch(text):
        day, hour, minute, second, _ = compact.groups("00")
        return _Split(day, f"{hour}:{minute}:{second}")
    match = _MOMENT.fullmatch(_RANGE_END.sub("", text))
    return _Split(match["day"], match["time"] or "") if match else _Split("", "")


def _fields(day: str, forms: list[re.Pattern[str]]) -> dict[str, str] | None:
    match = next(filter(None, (form.fullmatch(day) for form in forms)), None)
    return {name: value for name, value in match.groupdict().items() if value} if match else None


def _is_short(fields: dict[str, str] | None) -> bool:
    return fields is not None and len(fields["year"]) == 2


def _lacks_years(days: list[dict[str, str] | None]) -> bool:
    """Whether "Jan-21, Jan-22, Jan-23" may as well be days: the number moves more often than the month."""
    if not days or not all(
        each and each.keys() == {"name", "year"} and int(each["year"]) <= 31 for each in days
    ):
        return False
    months, numbers = ({each[key].lower() for each in days if each} for key in ("name", "year"))
    return len(numbers) > len(months) and len(months) < len(_MONTHS)


def _middle_year(short: set[int]) -> int:
    """The middle of the shortest run of years that end in these digits, in the latest likely century."""
    years = np.array(sorted(short) or [0])
    gaps = np.diff(years, prepend=years[-1] - 100)
    length, latest = 100 - int(gaps.max()), datetime.date.today().year + _YEARS_AHEAD
    latest = min(latest, latest + 2 * _YEARS_AHEAD - length)
    return latest - (latest - int(years[gaps.argmax()])) % 100 + length // 2


def _day(fields: dict[str, str], order: str, near: int) -> np.datetime64:
    given = {name: int(value) for name, value in fields.items() if name != "name"}
    year = near + 50 - (near + 50 - given["year"]) % 100 if _is_short(fields) else given["year"]
    month, day = given.get("month", 1), given.get("day", 1)
    if "first" in given:
        day, month = (given["first"], given["second"])[:: 1 if order == "dmy" else -1]
    elif "name" in fields:
        month = _MONTHS.index(fields["name"].lower()) + 1
    month += 3 * (given.get("quarter", 1) - 1) + 6 * (given.get("half", 1) - 1)
    try:
        if "week" in given:
            return np.datetime64(datetime.date.fromisocalendar(year, given["week"], given.get("weekday", 1)))
        return np.datetime64(datetime.date(year, month, day))
    except ValueError:
        return _NO_DAY


def _count(text: str, day_zero: str) -> np.datetime64:
    """A spreadsheet's count of days, or a Unix time."""
    if _SERIAL.fullmatch(text):
        return np.datetime64(day_zero) + np.timedelta64(round(float(text) * 86_400), "s")
    if unix := _UNIX.fullmatch(text):
        fraction = (unix[2] + (unix[3] or ".")[1:]).ljust(6, "0")[:6]
        return np.datetime64(int(unix[1] + fraction), "us")
    return _NO_DAY


def _time(text: str, local: bool) -> np.timedelta64:
    """The time since midnight, in which 24:00 is the end of the day."""
    day = "2000-01-02 00" if text.startswith("24:") else "2000-01-01 "
    try:
        moment = pd.Timestamp(day + text.removeprefix("24"))
    except ValueError:
        return _NO_TIME
    if moment.tzinfo:
        moment = moment.tz_localize(None) if local else moment.tz_convert(None)
    return moment.as_unit("us").to_datetime64() - np.datetime64("2000-01-01")
