"""A study's figures, laid out as a paper's table or as power curves."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfcf.core.validation import require_choice
from jaxfcf.errors import InputError

_OF_ESTIMATES = ("bias", "variance", "mse", "rank")  # no variance method changes these
_NOISE = 0.01  # the share of the truth's variance that the parameter which sets it may leave


def design_columns(figures: pd.DataFrame, parameters: list[str]) -> list[str]:
    """The columns that name a row's design: its parameters, or its label if they do not suffice."""
    parameters = varying(figures, parameters)
    distinct = len(figures[parameters].drop_duplicates()) if parameters else 1
    return parameters if distinct == figures["design"].nunique() else ["design"]


def varying(figures: pd.DataFrame, names: Sequence[str]) -> list[str]:
    return [name for name in names if figures[name].nunique(dropna=False) > 1]


def method_columns(figures: pd.DataFrame) -> list[str]:
    """The columns that name a row's method. The variance does if an estimator has several."""
    several = figures.groupby("estimator")["variance_method"].nunique().max() > 1
    return varying(figures, ["estimator"]) + ["variance_method"] * bool(several)


def wide_table(
    figures: pd.DataFrame, parameters: list[str], columns: Sequence[str], errors: bool
) -> pd.DataFrame:
    """A grid has its targets and parameters down the side, and its methods under each column.

    A single design has its methods down the side. The levels across are "measure", then methods.
    """
    designs, methods = design_columns(figures, parameters), method_columns(figures)
    down = [*varying(figures, ["target"]), *(designs or methods), *varying(figures, ["index"])]
    down, across = down or ["target"], methods if designs else []
    rows = figures.groupby(down, sort=False, dropna=False).ngroup()
    parts = list(figures.groupby(across, sort=False)) if across else [((), figures)]
    order = list(figures["estimator"].unique())
    parts.sort(key=lambda part: order.index(part[1]["estimator"].iloc[0]))

    def measure(name: str) -> dict[tuple, pd.Series]:
        found = {
            (name, *key): part[name].set_axis(rows[part.index]).reindex(rows.unique())
            for key, part in parts
            if part[name].notna().any()
        }
        if "variance_method" not in across or not name.startswith(_OF_ESTIMATES):
            return found
        once = {(*key[:-1], ""): values for key, values in found.items()}
        same = (np.allclose(once[*key[:-1], ""], v, 1e-12, 0, True) for key, v in found.items())
        return once if all(same) else found

    if errors:
        with_errors = (each for name in columns for each in (name, f"{name}_mcse"))
        columns = [name for name in dict.fromkeys(with_errors) if name in figures]
    table = pd.DataFrame({k: v for name in columns for k, v in measure(name).items()})
    if table.empty:
        raise InputError(f"The study has no value of {list(columns)} for these targets.")
    table.columns.names = ["measure", *across]
    table = table.set_axis(figures[down].drop_duplicates().set_index(down).index)
    return table if across else table.set_axis(table.columns.get_level_values(0), axis=1)


def with_pairs(figures: pd.DataFrame, pairs: pd.DataFrame, own: Sequence[str]) -> pd.DataFrame:
    """The summary's rows with their differences from the reference.

    An estimator with errors of its own is repeated under each variance that the reference has.
    """
    keys = ["design", "target", "estimator", "index"]
    pairs = pairs[[*keys, "variance_method", *pairs.filter(like="_difference")]]
    joined = figures.merge(pairs, "left", keys, suffixes=("", "_paired"))
    is_own, paired = joined["estimator"].isin(own), joined.pop("variance_method_paired")
    joined.loc[is_own & paired.notna(), "variance_method"] = paired
    return joined[paired.isna() | (paired == joined["variance_method"])].reset_index(drop=True)


def table_note(
    figures: pd.DataFrame, columns: Sequence[str], level: float, nulls: Mapping[str, float]
) -> str:
    """What all the figures of a table have in common."""
    counts = (figures["replications"] + figures["failed"]).agg(["min", "max"]).unique()
    note = f"{' to '.join(f'{n:,}' for n in counts)} replications; {100 * level:g}% intervals"
    if any(name.startswith(("rejection", "adjusted_power", "size")) for name in columns):
        shown = {target: nulls[target] for target in figures["target"].unique()}
        each = ", ".join(f"{target} = {value:g}" for target, value in shown.items())
        value, *others = set(shown.values())
        note += f"; the null is {each if others else f'an effect of {value:g}'}"
    return f"{note}."


def power_axes(
    figures: pd.DataFrame, parameters: list[str], x: str | None
) -> tuple[str, list[str]]:
    """The column that power curves run along, and the parameters that make further curves."""
    if figures["design"].nunique() < 2:
        raise InputError("A power curve needs a grid. Give simulate() designs with other effects.")
    numeric = list(figures[parameters].select_dtypes("number"))

    def follows(name: str, leader: str) -> bool:
        return figures.groupby([leader, "index"])[name].nunique().max() == 1

    def unexplained(name: str) -> float:
        return figures.groupby([name, "index"])["truth"].var(ddof=0).mean()

    # A truth that is drawn with each sample differs a little between designs of one effect.
    noise = _NOISE * figures.groupby("index")["truth"].var(ddof=0).mean()
    effects = [name for name in numeric if unexplained(name) < noise]
    effect = min(effects, key=lambda name: figures[name].nunique(), default="truth")
    if x is None:
        x = numeric[0] if len(numeric) == 1 else effect
    require_choice("x", x, [*numeric, "truth"])
    # A parameter that only follows x, as the series may follow the units, makes no new curve.
    leader = effect if x == "truth" else x
    others = [name for name in parameters if name != leader and not follows(name, leader)]
    if figures.duplicated([x, *others, "estimator", "variance_method", "index"]).any():
        raise InputError(f"Some designs differ in more than {x}. Choose x among {numeric}.")
    return x, others + varying(figures, ["index"])
