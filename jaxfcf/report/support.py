"""Whether the doses that a question asks about were ever observed.

`extrapolation` marks a row with a dose outside the range of the units that it averages. Each unit
has a regression of its own, so `support` gives the share of doses inside their own unit's range.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float64

Cells = Float64[np.ndarray, "N T"]
Flags = dict[str, Any]


class DoseRanges:
    def __init__(self, treatment: Cells, observed: Bool[np.ndarray, "N T"]) -> None:
        self.observed = observed
        self.low = np.where(observed, treatment, np.inf).min(axis=1, keepdims=True)
        self.high = np.where(observed, treatment, -np.inf).max(axis=1, keepdims=True)

    def inside_own(self, doses: Float64[np.ndarray, "#N #T"]) -> Bool[np.ndarray, "N #T"]:
        return (self.low <= doses) & (doses <= self.high)

    def of_grid(self, grid: Float64[np.ndarray, " G"], by: str | None) -> Flags:
        """Flags with a row for each average, and a column for each dose."""
        inside = self.inside_own(grid[None])
        if by == "unit":
            return {"extrapolation": ~inside, "support": inside.astype(float)}
        members = self.observed.T if by == "time" else self.observed.any(axis=1, keepdims=True).T
        support = _share(members.astype(float) @ inside, members.sum(axis=1, keepdims=True))
        outside = np.broadcast_to(self._outside_all(grid), support.shape)
        return {"extrapolation": outside, "support": support}

    def of_mixture(self, grid: Float64[np.ndarray, " G"], by: str | None) -> Flags:
        """Flags for each average of a sum over these doses."""
        flags = self.of_grid(grid, by)
        return {
            "extrapolation": flags["extrapolation"].any(axis=1),
            "support": _share(flags["support"].sum(axis=1), np.array(len(grid))),
        }

    def of_policy(self, doses: Cells, by: str | None) -> Flags:
        """Flags for each average of a dose in every cell."""
        axis = {None: None, "unit": 1, "time": 0}[by]
        inside = self.inside_own(doses)
        outside = ~inside if by == "unit" else self._outside_all(doses)
        return {
            "extrapolation": np.any(outside & self.observed, axis),
            "support": _share(np.sum(inside & self.observed, axis), np.sum(self.observed, axis)),
        }

    def _outside_all(self, doses: np.ndarray) -> np.ndarray:
        return (doses < self.low.min()) | (doses > self.high.max())


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, np.nan)
