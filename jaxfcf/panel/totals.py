"""Units that are totals of other units, such as World among countries."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float64

from jaxfcf.panel.names import listed, loose, quoted
from jaxfcf.panel.options import option
from jaxfcf.panel.table import Table
from jaxfcf.panel.units import label_text, unit_labels

TOTALS = "totals"  # stands for all of them in `drop_units`

_WHOLE = re.compile(r"world( total)?|wld|owid_wrl|(grand )?total|all( countries| states| units)?")
_GROUP = re.compile(
    r"(high|low|(lower|upper|low &)[- ]middle|middle)[- ]income( countries)?(:.*| \(.*\))?"
    r"|(north(ern)?|south(ern)?|east(ern)?|west(ern)?|middle|sub-saharan) "
    r"(america|asia|europe)( \(.*\))?|(north(ern)?|eastern|western|southern|middle) africa"
    r"|(africa|asia|europe|oceania|americas|antarctic region)( \(.*\))?"
    r"|(east asia|europe|latin america|middle east|central europe),? (&|and|north) .*"
    r"|sub-saharan africa.*|africa (eastern|western) and .*|arab world|.*small states"
    r"|euro (area|zone).*|european union.*|(eu|ea)\d\d?(_\d{4})?|oecd( .*)?|g7|g20"
    r"|(ida|ibrd) (only|total|blend|& ibrd total)|.*-demographic dividend|not classified"
    r"|(fragile and conflict|heavily indebted|least developed|advanced|emerging market) .*"
    r"|owid_(afr|asi|eur|eun|eu27|nam|sam|oce|hic|lic|lmc|umc)"
)
_WORLD_BANK_CODES = re.compile(
    "AFE|AFW|ARB|CEB|CSS|EAP|EAR|EAS|ECA|ECS|EMU|EUU|FCS|HIC|HPC|IBD|IBT|IDA|IDB|IDX|INX|LAC|LCN"
    "|LDC|LIC|LMC|LMY|LTE|MEA|MIC|MNA|NAC|OED|OSS|PRE|PSS|PST|SAS|SSA|SSF|SST|TEA|TEC|TLA|TMN|TSA"
    "|TSS|UMC"
)
_AMERICAN_REGION = re.compile(
    r"(united states|us|usa|new england|mideast|great lakes|plains|(south|north)(east|west)"
    r"|midwest|rocky mountain|far west)( \*)?"
)
_STATES = ({"texas", "ohio"}, {"tx", "oh"})
_NAME_OF_NAMES = re.compile(r"(?i)name|label|country|state|area|entity|geo")
_MOST_NAMED = 60


def named_totals(units: Sequence[object]) -> list[object]:
    """The units that are named as agencies name their totals."""
    names = [loose(str(unit)) for unit in units]
    # Short codes may as well be tickers, and in a panel of regions no region is a total.
    has_codes = "wld" in names or {"usa", "fra"} <= set(names)
    has_states = any(states <= set(names) for states in _STATES)
    are_groups = [
        bool(
            _GROUP.fullmatch(name)
            or (has_codes and _WORLD_BANK_CODES.fullmatch(str(unit)))
            or (has_states and _AMERICAN_REGION.fullmatch(name))
        )
        for unit, name in zip(units, names, strict=True)
    ]
    groups_are_few = sum(are_groups) < len(names) / 2 - 1
    return [
        unit
        for unit, name, is_group in zip(units, names, are_groups, strict=True)
        if (is_group and groups_are_few) or (_is_whole(unit, name) and len(names) > 2)
    ]


def _is_whole(unit: object, name: str) -> bool:
    return _WHOLE.fullmatch(name) is not None and unit != "ALL"  # a ticker, and a currency


def totals_among(table: Table, unit: str) -> dict[str, str]:
    """The label and the name of each total. Coded units may have their names in another column."""
    rows, distinct = table.distinct(unit)
    labels = unit_labels(table, unit, distinct)
    codes, first_rows = np.unique(rows, return_index=True)
    first_rows, spellings = first_rows[codes >= 0], [labels]
    for name, cells in table.frame.items():
        if name != unit and cells.dtype.kind in "OU" and _NAME_OF_NAMES.search(name):
            names = [label_text(cell) for cell in cells.iloc[first_rows]]
            spellings += [names] * (len(set(names)) == len(names))
    found: dict[str, str] = {}
    for names in spellings:
        totals = set(named_totals(names))
        found = {k: name for k, name in zip(labels, names, strict=True) if name in totals} | found
    return dict(sorted(found.items()))


def caution_on_names(table: Table, unit: str, count: int) -> str | None:
    if not (totals := totals_among(table, unit)):
        return None
    shown = [label if label == name else f"{label} ({name})" for label, name in totals.items()]
    return (
        f"By their names, {len(totals):,} of the {count:,} units are totals of others: "
        f"{listed(shown, _MOST_NAMED)}. They count their members again, and may hold most of any "
        f"weight. To leave them out, set {option('drop_units')} to {TOTALS!r}."
    )


def caution_on_sums(name: str, grid: Float64[np.ndarray, "N T"], units: pd.Index) -> str | None:
    """Whatever its name, a total shows in a column of amounts, where it is the sum of the rest."""
    if len(units) < 4 or not np.fmin.reduce(grid, None) >= 0:
        return None
    largest = int(np.nansum(grid, axis=1).argmax())
    dates = grid[largest] > 0
    own, amounts = grid[largest, dates], grid[:, dates]
    is_sum = np.isclose(np.nansum(amounts, axis=0), 2 * own, rtol=1e-3, atol=0)
    is_sum &= (amounts > 0).sum(axis=0) > 3
    if is_sum.sum() < max(3, 0.8 * len(own)) or units[largest] in named_totals(list(units)):
        return None
    return (
        f"In {quoted(name)}, the unit {quoted(units[largest])} is the sum of all the others, so it "
        f"counts them again. To leave it out, name it in {option('drop_units')}."
    )
