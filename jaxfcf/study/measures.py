"""Means over replications, and their Monte Carlo standard errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfcf.study.storage import Cell

Draws = Float[np.ndarray, "replications *rows"]
Used = Bool[np.ndarray, "replications *rows"]
Columns = dict[str, np.ndarray]


class Outcomes(NamedTuple):
    """A target's results. They broadcast to (replication, estimator, variance, index)."""

    truth: Draws
    estimate: Draws
    std_error: Draws
    df: Draws
    conf_low: Draws
    conf_high: Draws

    @classmethod
    def of(cls, cell: Cell, target: str) -> "Outcomes":
        truth, estimate, *errors = (cell.arrays[f"{name}:{target}"] for name in cls._fields)
        return cls(truth[:, None, None], estimate[:, :, None], *errors)

    @property
    def succeeded(self) -> Used:
        finite = np.isfinite(self.conf_low) & np.isfinite(self.conf_high)
        return finite & np.isfinite(self.estimate) & np.isfinite(self.truth)

    def scores(self, null: float) -> dict[str, Draws]:
        """What each replication adds to each measure. That of a failed one means nothing."""
        used = self.succeeded
        truth, estimate, _, _, low, high = (np.where(used, each, 0) for each in self)
        return {
            "bias": estimate - truth,
            "mse": (estimate - truth) ** 2,
            "radius": high / 2 - low / 2,
            "coverage": 1.0 * ((low <= truth) & (truth <= high)),
            "rejection": 1.0 * ((null < low) | (high < null)),
        }

    def distance(self, null: float) -> Draws:
        """From the interval's centre to the null, in radii: above 1 rejects. NaN if it failed."""
        low, high = self.conf_low / 2, self.conf_high / 2
        with np.errstate(invalid="ignore", divide="ignore"):
            gap = np.abs(low + high - null)
            return np.where(self.succeeded, np.where(gap > 0, gap / (high - low), 0), np.nan)


def mean(draws: Draws, used: Used) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the replications in use, and its Monte Carlo standard error."""
    count = used.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        found = np.where(used, draws, 0).sum(axis=0) / count
        squares = np.where(used, (draws - found) ** 2, 0).sum(axis=0)
        return found, np.sqrt(squares / (count * (count - 1)))


def means(draws: dict[str, Draws], used: Used) -> Columns:
    """A column for each mean, and one that ends in `_mcse` for its error."""
    columns = {}
    for name, values in draws.items():
        columns[name], columns[f"{name}_mcse"] = mean(values, used)
    return columns


def summarised(outcomes: Outcomes, null: float) -> Columns:
    used, scores = outcomes.succeeded, outcomes.scores(null)
    count, error = used.sum(axis=0), scores["bias"]
    spread = (error - mean(error, used)[0]) ** 2 * count / np.where(count > 1, count - 1, np.nan)
    return means({"bias": error, "variance": spread} | scores, used)


def paired(outcomes: Outcomes, null: float, reference: int) -> Columns:
    """Each estimator's measures less the reference's, draw by draw, where both succeeded."""
    both = outcomes.succeeded & outcomes.succeeded[:, [reference]]
    differences = {
        f"{name}_difference": scores - scores[:, [reference]]
        for name, scores in outcomes.scores(null).items()
    }
    return {"replications": both.sum(axis=0)} | means(differences, both)


def adjusted_power(
    distance: Float[np.ndarray, " replications"],
    under_null: Float[np.ndarray, " null_replications"],
    size: float,
) -> tuple[float, float]:
    """The share of distances above the null's 1 − size quantile c, and its Monte Carlo error.

    Replication k adds (1{distance_k > c} − power) − slope × (1{under_null_k > c} − size) to the
    error, where the slope is that of power in size. So the error counts the noise in c, and that
    the two designs share their draws.
    """
    found, null = (each[~np.isnan(each)] for each in (distance, under_null))
    beyond = len(null) * size
    if len(found) < 2 or round(beyond, 9) < 1:
        return np.nan, np.nan
    step = size * min((3 / beyond) ** (1 / 3), 1)  # near Hall and Sheather's bandwidth
    levels = np.clip(np.round([1 - size, 1 - size - step, 1 - size + step], 12), 0, 1)
    critical = np.quantile(null, levels, method="inverted_cdf")
    powers, sizes = ((each[:, None] > critical).mean(axis=0) for each in (found, null))
    slope = (powers[1] - powers[2]) / (sizes[1] - sizes[2]) if sizes[1] > sizes[2] else 0
    influence = np.zeros(max(len(distance), len(under_null)))
    for draws, rate, weight in (
        (distance, powers[0], 1 / len(found)),
        (under_null, sizes[0], -slope / len(null)),
    ):
        influence[: len(draws)] += weight * ~np.isnan(draws) * ((draws > critical[0]) - rate)
    return powers[0], np.linalg.norm(influence).item()
