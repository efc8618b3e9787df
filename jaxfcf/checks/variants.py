"""A fit's regression with one thing changed, solved in NumPy.

A refit through `solve` would trace a new program for each neighbour, which takes longer than a
whole first fit. These serve the overall effects only, and each is compared with the unchanged
regression as solved here.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

Cells = Float[np.ndarray, "units periods"]
Columns = Float[np.ndarray, "units _columns periods"]

_REDUNDANT = 1e-7  # of a column's length
_LEAST_SPARE = 2  # dates that a unit with slopes of its own must have beyond its regressors
_STEPS = 2


class Solution(NamedTuple):
    """Each target is the mean of its parts, and its error the mean of Σ_t weights_it u_it."""

    parts: Float[np.ndarray, "targets units"]  # NaN where the unit cannot tell
    weights: Float[np.ndarray, "targets units periods"]
    errors: Cells  # the residuals, enlarged for the regressors that were fitted
    left: Cells  # the outcome, less the part of the slopes


@dataclasses.dataclass(frozen=True)
class Variant:
    """y on each unit's own level and on the slopes' columns. All are multiplied by `scale`."""

    y: Cells
    scale: Cells  # the root of a cell's weight, and zero where it is not in use
    basic: Columns  # the level's orthonormal columns, but for the extra factors
    extras: Columns  # orthonormal, also to those
    slopes: Columns  # the controls, then the treatment's terms
    instruments: Columns | None
    targets: Float[np.ndarray, "units slopes targets"]
    common: bool

    @cached_property
    def level(self) -> Columns:
        return np.concatenate([self.basic, self.extras], axis=1)

    @cached_property
    def solution(self) -> Solution:
        units, periods = self.y.shape
        raw, targets = self.slopes, self.targets
        columns, lengths = without(self.level, raw), _lengths(raw)
        moments = None if self.instruments is None else without(self.level, self.instruments)
        spare = np.count_nonzero(self.scale, axis=1) - self.level.any(axis=2).sum(axis=1)
        if self.common:
            raw, columns, targets = _pooled(raw), _pooled(columns), targets.mean(0, keepdims=True)
            moments, lengths = None if moments is None else _pooled(moments), _lengths(raw)
        if moments is not None:
            columns = columns - without(orthonormal(moments), columns)

        basis, recipe = _gram_schmidt(columns, lengths)
        kept, seen = basis.any(axis=2), recipe @ targets
        coefficients = (basis @ self.y.reshape(len(basis), -1, 1)).swapaxes(1, 2) @ recipe
        left = self.y - (coefficients @ raw).reshape(units, periods)
        residuals = without(self.level, left[:, None])[:, 0]
        weights = (seen.swapaxes(1, 2) @ basis).swapaxes(0, 1).reshape(-1, units, periods)
        parts = (coefficients @ targets)[:, 0].T
        # A column that was dropped must not have counted in the target.
        sizes = np.where(lengths > 0, lengths, np.inf)[:, :, None]
        rounding = 1e-5 * np.max(np.abs(targets) / sizes, axis=1, keepdims=True)
        lost = (~kept[:, :, None] & (np.abs(seen) > rounding * lengths[:, :, None])).any(axis=1).T
        if self.common:
            weights = units * weights
            parts = parts + np.sum(weights * residuals[None], axis=2)
            lost |= spare.sum() <= kept.sum()
        else:
            spare = spare - kept.sum(axis=1)
            lost |= (spare < _LEAST_SPARE)[None]
        errors = residuals * np.sqrt((self.scale > 0).sum(axis=1) / np.maximum(spare, 1))[:, None]
        return Solution(np.where(lost, np.nan, parts), weights, errors, left)

    def with_factors(self, factors: Float[np.ndarray, "count periods"]) -> Self:
        columns = orthonormal(factors[None] * self.scale[:, None], self.level)
        return dataclasses.replace(self, extras=np.concatenate([self.extras, columns], axis=1))

    def with_residual_factors(self, count: int) -> Self:
        """A few rounds of the components of what the slopes leave, and the slopes given those."""
        wider = self
        for _ in range(_STEPS):
            left = without(self.level, wider.solution.left[:, None])[:, 0]
            cells = np.divide(left, self.scale, out=np.zeros_like(left), where=self.scale > 0)
            wider = self.with_factors(components(cells, count))
        return wider

    def with_slopes(self, columns: Columns, targets: Float[np.ndarray, "units _ targets"]) -> Self:
        return dataclasses.replace(
            self,
            slopes=np.concatenate([self.slopes, columns * self.scale[:, None]], axis=1),
            targets=np.concatenate([self.targets, targets], axis=1),
        )

    def on(self, cells: Bool[np.ndarray, "units periods"], extras: Columns) -> Self:
        """The regression on these cells, with as many of these extra factors as leave it room."""
        mask = cells[:, None]
        basic = orthonormal(self.basic * mask)
        used = basic.any(axis=2).sum(axis=1) + _LEAST_SPARE
        used += 0 if self.common else self.slopes.any(axis=2).sum(axis=1)
        fits = np.arange(extras.shape[1])[None] < (cells.sum(axis=1) - used)[:, None]
        return dataclasses.replace(
            self,
            y=self.y * cells,
            scale=self.scale * cells,
            basic=basic,
            extras=orthonormal(extras * (mask & fits[:, :, None]), basic),
            slopes=self.slopes * mask,
            instruments=None if self.instruments is None else self.instruments * mask,
        )


def without(basis: Columns, columns: Columns) -> Columns:
    """The columns, less their projection on an orthonormal basis."""
    return columns - columns @ basis.swapaxes(1, 2) @ basis  # type: ignore[no-any-return]


def orthonormal(columns: Columns, beside: Columns | None = None) -> Columns:
    """A basis of what the columns add to `beside`, with zeros in place of a redundant one."""
    rest = columns if beside is None else without(beside, columns)
    return _gram_schmidt(rest, _lengths(columns))[0]


def components(series: Float[np.ndarray, "series periods"], count: int) -> np.ndarray:
    """The leading principal components, (count, T), of centred series brought to one length."""
    lengths = np.linalg.norm(series, axis=1, keepdims=True)
    series = np.nan_to_num(series / np.where(lengths > 0, lengths, 1))
    wide = series.shape[1] > len(series)
    values, vectors = np.linalg.eigh(series @ series.T if wide else series.T @ series)
    vectors = (vectors * (values > _REDUNDANT * values[-1])[None]).T[::-1][:count]
    return vectors @ series if wide else vectors  # type: ignore[no-any-return]


def _gram_schmidt(columns: Columns, lengths: np.ndarray) -> tuple[Columns, np.ndarray]:
    """The basis, and the recipe with basis = recipe @ columns. A dropped row's gives zero.

    It works on the inner products, which costs digits that a check can spare.
    """
    gram = (columns @ columns.swapaxes(1, 2)).transpose(1, 2, 0).copy()
    size = len(gram)
    floors = np.maximum((_REDUNDANT * lengths.T) ** 2, 1e-13 * gram[range(size), range(size)])
    recipe, kept = np.repeat(np.eye(size)[:, :, None], len(columns), 2), np.zeros(floors.shape)
    for k in range(size):
        kept[k] = gram[k, k] > floors[k]
        square = np.where(kept[k], gram[k, k], 1)
        shares = (gram[k + 1 :, k] * (kept[k] / square)[None])[:, None]
        gram[k + 1 :, k + 1 :] -= shares * gram[None, k, k + 1 :]
        recipe[k + 1 :, : k + 1] -= shares * recipe[None, k, : k + 1]
        recipe[k] /= np.sqrt(square)[None]
    recipe = recipe.transpose(2, 0, 1).copy()
    return (recipe * kept.T[:, :, None]) @ columns, recipe


def _lengths(columns: Columns) -> Float[np.ndarray, "units _columns"]:
    return np.sqrt(np.einsum("npt,npt->np", columns, columns))  # type: ignore[no-any-return]


def _pooled(columns: Columns) -> Float[np.ndarray, "1 _columns cells"]:
    return columns.swapaxes(0, 1).reshape(1, columns.shape[1], -1)
