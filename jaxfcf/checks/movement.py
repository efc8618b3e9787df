"""A test for a movement of the effect over the dates that the factors do not carry.

Such a movement b_t leaves b_t × the dose in every unit's residual. So the units' scores
s_it = ω_it û_it, which are otherwise unrelated, then move together from date to date.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

Cells = Float[np.ndarray, "units periods"]

_LEAST_UNITS, _MOST_UNITS = 8, 400  # the test looks at every pair


class Movement(NamedTuple):
    """The statistic is in standard deviations. `size` is that of b_t, on the effect's scale."""

    statistic: float = math.nan
    pvalue: float = math.nan
    size: float = math.nan


def missed_movement(weights: Cells, errors: Cells) -> Movement:
    """Σ_{i≠j} Σ_t s_it s_jt, against its spread if each unit's scores had a random sign.

    `weights` are the ω_it of the overall effect. Neighbours, whose doses and errors are both alike,
    would pass for a movement, so pairs whose weights are clearly correlated do not count.
    """
    sizes = np.linalg.norm(weights, axis=1) * errors.any(axis=1)
    rows = np.argsort(-sizes)[: min(np.count_nonzero(sizes), _MOST_UNITS)]
    if len(rows) < _LEAST_UNITS:
        return Movement()
    scores, directions = (weights * errors)[rows], weights[rows] / sizes[rows, None]
    dates = scores.any(axis=0)
    scores, periods = scores[:, dates], dates.sum()
    apart = np.abs(directions @ directions.T) < min(2 / math.sqrt(periods), 0.9)
    even = scores / np.linalg.norm(scores, axis=0, keepdims=True)
    products = np.where(apart, even @ even.T, 0)
    if not (spread := math.sqrt(2 * np.sum(products**2))):
        return Movement()
    statistic = float(products.sum()) / spread
    # The sum is skewed. A shifted chi-square has the same third moment.
    skewness = 8 * float(np.sum(products @ products * products)) / spread**3
    df = 8 / max(skewness, 0.01) ** 2
    pvalue = float(chdtrc(df, max(df + statistic * math.sqrt(2 * df), 0)))
    size = math.sqrt(max(periods * np.sum((scores @ scores.T)[apart]) / apart.sum(), 0))
    return Movement(statistic, pvalue, size)
