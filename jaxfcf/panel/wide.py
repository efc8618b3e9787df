"""Wide tables: a row for each date and a column for each series."""

import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.panel.layout import lay_out
from jaxfcf.panel.names import quoted
from jaxfcf.panel.table import Table, is_unnamed

_DATE_NAMES = ("date", "sasdate", "observation_date", "time", "period")


def date_column(table: Table, time: str | None = None) -> str:
    """The column named like the panel's time column, or like a date; or else the first."""
    matches = (table.match(name) for name in (time, *_DATE_NAMES) if name)
    return next(filter(None, matches), table.names[0])


def series_by_date(table: Table, time: str) -> pd.DataFrame:
    """Every other named column as numbers, on the regular grid of dates."""
    if (repeated := table.frame.columns.duplicated()).any():
        raise InputError(
            f"Two columns of {table.source} are named {quoted(table.names[repeated.argmax()])}. "
            "Give each series a name of its own."
        )
    remedy = "A wide table has one row for each date, and one column for each series."
    layout = lay_out(table, None, time, remedy)
    names = [name for name in table.names if name != time and not is_unnamed(name)]
    return pd.DataFrame({name: layout.column(name)[0] for name in names}, index=layout.dates)
