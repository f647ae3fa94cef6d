"""Dates by their own clocks, so that 9:00 stays 9:00 when daylight saving begins."""

import re
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from .._core.names import find
from .frames import plain
from .values import Table

_OFFSET = re.compile(r"(\d:\d\d(?:\.\d+)?) ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)\s*$")


def zone_of(cells: pd.Series) -> str | None:
    """The name of a column's time zone, if it has one that can be named."""
    zone = plain(cells).dt.tz if cells.dtype.kind == "M" else None
    return "UTC" if str(zone) == "UTC" else getattr(zone, "key", None) or getattr(zone, "zone", None)


def on_local_clocks(table: Table, zones: Mapping[str, str | None]) -> Table:
    """The table without time zones or offsets in these columns, once each has moved to its given zone."""
    if not zones:
        return table
    local = table.cells.copy(deep=False)
    for name, zone in zones.items():
        name = find(name, table.names)
        cells = plain(local[name])
        if cells.dtype.kind != "M":
            if any(_OFFSET.search(str(cell)) for cell in cells.dropna().unique()):
                local[name] = cells.map(lambda cell: _OFFSET.sub(r"\1", str(cell)), na_action="ignore")
        elif cells.dt.tz is not None:
            local[name] = cells.dt.tz_convert(zone or cells.dt.tz).dt.tz_localize(None)
    return replace(table, cells=local)


def local_moments(table: Table, name: str) -> pd.Series:
    """A column of dates in its own time zone, if that has a name, and otherwise by its clock alone."""
    if zone_of(table.cells[name]):
        return plain(table.cells[name])
    return on_local_clocks(table, {name: None}).values({name: "date"})[name].dt.tz_localize(None)
