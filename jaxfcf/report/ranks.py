"""Every rule for the number of factors, side by side."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from jaxfcf.arrays import as_numbers, extract_factors, require_no_infinity
from jaxfcf.checks import require_valid
from jaxfcf.core import (
    PCA,
    AbstractRankRule,
    AdjustedThreshold,
    BaiNg,
    EigenvalueRatio,
    Factors,
    GrowthRatio,
    Onatski,
    RankRegularized,
    Spectrum,
)
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError
from jaxfcf.panel import ReadOptions, is_path, load_wide
from jaxfcf.report.calls import array_level
from jaxfcf.runtime import compiled


def rules_by_name(max_rank: int) -> dict[str, AbstractRankRule]:
    """The rules, under the names that tables and the command line give them."""
    require_count("max_rank", max_rank)
    criteria = ("ic1", "ic2", "ic3", "pc1", "pc2", "pc3")
    return {
        "growth-ratio": GrowthRatio(max_rank=max_rank),
        "eigenvalue-ratio": EigenvalueRatio(max_rank=max_rank),
        **{criterion: BaiNg(criterion=criterion, max_rank=max_rank) for criterion in criteria},
        "onatski": Onatski(max_rank=max_rank),
        "rank-regularized": RankRegularized(max_rank=max_rank),
        "adjusted-threshold": AdjustedThreshold(max_rank=max_rank),
    }


def rank_table(x: Any, *, standardize: bool | None = None, max_rank: int = 8) -> pd.DataFrame:
    """Each possible number of factors, with its eigenvalue and the rules that choose it.

    Missing cells are filled once, by EM with Bai and Ng's IC2, and all rules see that panel.

    Args:
        x: An array of dates by series, or a wide table by date, or its path.
        standardize: Centre and scale each series. By default only FRED data are.
        max_rank: The most that a rule may choose.

    Returns:
        A frame with the columns rank, eigenvalue (of X′X/(LT)), share, cumulative_share and
        chosen_by. A rule is marked "(limit)" if it chose the most that it could.

    Examples:
        >>> ranks = fcf.rank_table(x, max_rank=3).set_index("rank")
        >>> "growth-ratio" in ranks.loc[1, "chosen_by"]
        True
    """
    rules, is_fred = rules_by_name(max_rank), False
    if is_path(x) or (hasattr(type(x), "columns") and not _is_bare(x)):
        x, _, fred = load_wide(x, ReadOptions(), "date")
        is_fred = fred is not None
    values = np.asarray(as_numbers("x", x), dtype=np.float64)
    if values.ndim != 2 or values.size == 0:
        raise InputError(f"x must have a row for each date, but its shape is {values.shape}.")
    require_no_infinity("x", values)
    source = PCA(rules["ic2"], standardize=is_fred if standardize is None else standardize)
    with array_level():
        factors = extract_factors(source, values)
        require_valid(factors)
    return table_of_components(factors, max_rank)


def table_of_components(factors: Factors, max_rank: int) -> pd.DataFrame:
    """`rank_table` for the panel that these principal components came from."""
    rules = rules_by_name(max_rank)
    eigenvalues = np.asarray(factors.eigenvalues)
    with array_level():
        choices = _choices(tuple(rules.values()), factors)
    chosen_by: dict[int, list[str]] = {}
    for name, (rank, limit) in zip(rules, choices, strict=True):
        chosen_by.setdefault(int(rank), []).append(name + " (limit)" * (int(rank) == int(limit)))
    leading = eigenvalues[: max_rank + 1]
    return pd.DataFrame(
        {
            "rank": range(len(leading) + 1),
            "eigenvalue": [np.nan, *leading],
            "share": [np.nan, *leading / eigenvalues.sum()],
            "cumulative_share": [0, *leading.cumsum() / eigenvalues.sum()],
            "chosen_by": [", ".join(chosen_by.get(k, ())) for k in range(len(leading) + 1)],
        }
    )


def _is_bare(table: Any) -> bool:
    """Whether a table is a matrix of measurements, with no dates in it."""
    return (
        isinstance(table, pd.DataFrame)
        and table.index.equals(pd.RangeIndex(len(table)))
        and all(dtype.kind == "f" for dtype in table.dtypes)
        and not (np.diff(table.iloc[:, :1], axis=0) == 1).all()
    )


@compiled()
def _choices(
    rules: tuple[AbstractRankRule, ...], factors: Factors
) -> list[tuple[Int[Array, ""], Int[Array, ""]]]:
    """Each rule's rank and limit, on the panel as the common component fills it."""
    assert factors.eigenvalues is not None
    missing, dtype = jnp.isnan(factors.data), factors.data.dtype
    filled = jnp.where(missing, factors.values @ factors.loadings.T, factors.data)
    dates = jnp.any(~missing | (filled != 0), axis=1).sum(dtype=dtype)
    spectrum = Spectrum(
        factors.eigenvalues, dates, jnp.any(~missing, axis=0).sum(dtype=dtype), filled
    )
    return [(rule.choose(spectrum), rule.limit(spectrum)) for rule in rules]
