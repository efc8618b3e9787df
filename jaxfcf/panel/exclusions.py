"""The units that the user leaves out: by name, by a condition, or for being totals."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxfcf.errors import InputError
from jaxfcf.panel.expressions import evaluate, has_lag, has_lead, require_condition
from jaxfcf.panel.layout import Layout
from jaxfcf.panel.names import listed, match_name, nearest_name, quoted
from jaxfcf.panel.options import option
from jaxfcf.panel.table import Table
from jaxfcf.panel.totals import TOTALS, totals_among
from jaxfcf.panel.units import label_text, unit_labels


def without_dropped_units(table: Table, unit: str | None) -> Table:
    """Their rows go before any is read, so they need not be sound."""
    if not (wanted := table.options.dropped_units):
        return table
    if unit is None:
        raise InputError(f"There is one series, so {option('drop_units')} cannot apply. Give unit.")
    rows, distinct = table.distinct(unit)
    labels = unit_labels(table, unit, distinct)
    spellings = [labels, [label_text(code) for code in distinct]]
    dropped: set[object] = set()
    for item in wanted:
        if found := _named(item, spellings):
            dropped |= found
        elif item == TOTALS:
            dropped |= set(totals_among(table, unit))
        elif re.search("[<>=]", item):
            dropped |= {labels[row] for row in set(rows[_holds(item, table)]) - {-1}}
        else:
            nearest = nearest_name(item, labels)
            raise InputError(
                f"Column {quoted(unit)} has no unit {quoted(item)}, which {option('drop_units')} "
                "names. "
                + (f"Did you mean {quoted(nearest)}?" if nearest else f"It has {listed(labels)}.")
            )
    if dropped.issuperset(labels):
        raise InputError(f"No unit is left. Check {option('drop_units')}.")
    table.notes.append(
        f"Units left out by drop_units: {len(dropped):,} of {len(set(labels)):,}"
        + (f", {listed(sorted(dropped, key=str))}." if dropped else ".")
    )
    return table.keep(~np.array([*(label in dropped for label in labels), False])[rows])


def _named(item: str, spellings: list[list[str]]) -> set[str]:
    """The labels of the units that have this label, or else this code."""
    for names in spellings:
        if (found := match_name(item, list(dict.fromkeys(names)))) is not None:
            return {label for label, name in zip(spellings[0], names, strict=True) if name == found}
    return set()


def _holds(condition: str, table: Table) -> Bool[np.ndarray, " rows"]:
    what = f"The condition {quoted(condition)} in {option('drop_units')}"
    if has_lag(condition) or has_lead(condition):
        raise InputError(f"{what} looks at one row at a time. Write it without lags and leads.")
    rows = table.frame.index.rename("the row numbered")
    in_a_line = Layout(replace(table, cautions=[]), pd.Index([0]), rows, np.arange(len(rows)))
    return require_condition(evaluate(condition, in_a_line).values, what)[0] == 1
