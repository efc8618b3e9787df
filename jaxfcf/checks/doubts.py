"""Why an estimate has no value or no interval, and when it is mostly extrapolated."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfcf.core.inference.bootstrap import LEAST_DATES, LEAST_UNITS
from jaxfcf.core.inference.contrasts import JointTest
from jaxfcf.notices import warn as warn
from jaxfcf.wording import Message, setting

if TYPE_CHECKING:
    from jaxfcf.arrays import Estimate

LOW_SUPPORT = 0.5  # below this share of units, an average is mostly extrapolation

Namer = Callable[[Int[np.ndarray, " positions"]], str]

_COMMON_SLOPES = setting('slopes="common"', "--slopes common")


def gaps(
    estimate: "Estimate", named: Namer, empty: str | None = "no cell in use belongs there"
) -> Iterator[Message]:
    """A sentence for each reason why entries are missing. `named` takes flat positions.

    `empty` is the reason for a missing value, or None if the user knows it already.
    """
    no_value, no_error = (np.isnan(each).ravel() for each in (estimate.value, estimate.se))
    if empty and no_value.any():
        where = named(np.flatnonzero(no_value))
        yield Message("There is no estimate for {where}: {why}.", where=where, why=empty)
    if (alone := no_error & ~no_value).any():
        yield Message(
            "There is no interval for {where}: one unit, or one cluster, does not show how much "
            "they differ. For an interval that holds the units fixed, use {scope}.",
            where=named(np.flatnonzero(alone)),
            scope=setting('scope="units"', "--scope units"),
        )
    if estimate.pivots is None:
        return
    if (few := np.isnan(estimate.pivots).any(axis=-1).ravel() & ~no_error).any():
        yield Message(
            f"There is no interval for {{where}}: the bootstrap needs {LEAST_UNITS} units or "
            f"clusters, and {LEAST_DATES} dates. Use {{ewc}} there.",
            where=named(np.flatnonzero(few)),
            ewc=setting("variance=EWC()", "--variance ewc"),
        )


def of_contrasts(
    groups: "Estimate", found: "Estimate | JointTest", shared_slopes: bool = False
) -> Iterator[Message]:
    """Why contrasts have no answer though the groups have one, or mean less than they seem to.

    `shared_slopes` says that the groups are of different units, and that slopes are common.
    """
    if shared_slopes:
        yield Message(
            "With {common} all units have the same coefficients, so groups differ only in their "
            "doses and dates. To learn whether their slopes differ, fit without it.",
            common=_COMMON_SLOPES,
        )
    if isinstance(found, JointTest):
        tied = np.asarray(found.restrictions) == 0
        if (np.isnan(found.df) & (np.asarray(found.restrictions) > 0)).any():
            yield Message(
                "The joint test has no p-value: the units and dates are too few to estimate a "
                "covariance for so many comparisons. Compare fewer groups or horizons."
            )
    else:
        tied = np.isnan(found.se) & ~np.isnan(found.value) & (not _lacks_error(groups))
    if tied.any():
        yield Message(
            "The model makes some of these estimates equal whatever the data, so their difference "
            "has no test. An effect differs between units by their coefficients, and over time "
            "only by the factors and the doses."
        )


def _lacks_error(estimate: "Estimate") -> bool:
    return bool((np.isnan(estimate.se) & ~np.isnan(estimate.value)).any())


def low_support(
    support: Float[np.ndarray, "*rows"], doses: Float[np.ndarray, " doses"] | None = None
) -> Iterator[Message]:
    """A sentence if most units never had the doses asked about. A curve's are the last axis."""
    low: Bool[np.ndarray, "*rows"] = support < LOW_SUPPORT
    if not low.any():
        return
    least = f"{np.nanmin(support):.0%}"
    if doses is None:
        yield Message(
            f"Support is low: as few as {least} of the new doses lie within their own unit's "
            "range, so the result is mostly extrapolated from each unit's regression. Ask about "
            "doses nearer to those observed, or pool the units with {common}.",
            common=_COMMON_SLOPES,
        )
        return
    worst = doses[np.nanargmin(support) % len(doses)]
    count = low.reshape(-1, len(doses)).any(axis=0).sum()
    yield Message(
        f"Support is low at {count} of {len(doses)} doses: most units never had such a dose, so "
        f"the curve is extrapolated from their own regressions. At {worst:.4g}, {least} of the "
        "units did. Use {local} with derivative=1 for the slope among the units seen at each "
        "dose, or pool the units with {common}.",
        local=setting("local=True", "--local"),
        common=_COMMON_SLOPES,
    )
