"""The fitted model: all that targets and variances need."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.bases.basis import AbstractPlacedBasis
from jaxfcf.core.factors.source import Factors
from jaxfcf.core.numerics.records import Record
from jaxfcf.core.regression.design import Cells as Cells
from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.design import Mask as Mask
from jaxfcf.core.regression.regression import Regression
from jaxfcf.core.regression.regressors import Regressors
from jaxfcf.core.regression.selection import Selected
from jaxfcf.core.status import Status

Beta = Float[Array, "units terms_and_constant width"]


class Model(Record):
    """A design and its regressions. Every number is finite, and zero for a unit left out."""

    design: Design
    factors: Factors
    regression: Regression
    observed: Mask  # false throughout for a unit left out
    trusted: Bool[Array, ""]  # whether the assumptions of its plan held
    extras_used: Int[Array, " units"] | None = None  # how many extra factors; None if not augmented
    selected: Selected | None = None
    candidates: Float[Array, "controls units periods"] | None = None  # what was selected from

    @property
    def regressors(self) -> Regressors:
        return self.design.regressors

    @property
    def instruments(self) -> Regressors | None:
        return self.design.instruments

    @property
    def dose(self) -> Cells:
        """The first treatment's. Where a cell is not observed, it repeats an observed dose."""
        return self.design.doses[0]

    @property
    def basis(self) -> AbstractPlacedBasis:
        """The first treatment's."""
        return self.design.bases[0]

    @property
    def controls(self) -> Float[Array, "controls units periods"]:
        """The user's, selected or not."""
        found = self.regressors.controls if self.candidates is None else self.candidates
        assert found is not None
        return found

    @property
    def extras(self) -> Float[Array, "periods extras"] | None:
        """The extra factors, of which a unit has the first `extras_used`. None if not augmented."""
        if not self.augmented:
            return None
        extras = self.regressors.extras
        return (
            self.factors.values[:, :0] if extras is None else extras[:, self.design.trend_count :]
        )

    @property
    def augmented(self) -> bool:
        return self.extras_used is not None

    @property
    def common_slopes(self) -> bool:
        return self.design.common

    @property
    def usable(self) -> Bool[Array, " units"]:
        return self.regression.status == int(Status.OK)

    @property
    def date_weights(self) -> Cells:
        """1/T_i at each of a unit's T_i observed dates."""
        seen = self.observed.astype(self.design.outcome.dtype)
        return seen / jnp.maximum(seen.sum(axis=1, keepdims=True), 1)

    def values(self, vectors: Regressors) -> Cells:
        """γ̂_i′ vector_it, with the absorbed effects if the vectors hold the level."""
        return self.with_effects(vectors.dot(self.regression.coef), vectors.level)

    def with_effects(self, cells: Cells, level: Float[Array, ""] | None) -> Cells:
        absorbed = self.regression.absorbed
        return cells if absorbed is None or level is None else cells + level * absorbed.effects

    def coefficients(self) -> tuple[Beta, Float[Array, "units controls"]]:
        """β_ij in the placed bases, and α_i for all controls and then the extras."""
        beta, alpha = self.regressors.split(self.regression.coef)
        if self.selected is None:
            return beta, alpha
        slots, rows = self.regressors.control_count, jnp.arange(len(alpha))[:, None]
        own = jnp.zeros((len(alpha), len(self.controls)), alpha.dtype)
        own = own.at[rows, self.selected.index].add(alpha[:, :slots])
        return beta, jnp.concatenate([own, alpha[:, slots:]], axis=1)

    def common_bases(self, beta: Beta) -> tuple[tuple[AbstractPlacedBasis, ...], Beta]:
        """Bases that all units share, and the coefficients in them, so that they can be pooled."""
        pairs = zip(self.design.bases, self._by_treatment(beta), strict=True)
        bases, parts = zip(*(basis.common(part) for basis, part in pairs), strict=True)
        return bases, _together(beta, list(parts))

    def reported(self, beta: Beta) -> Beta:
        """The coefficients in the bases that the user named."""
        pairs = zip(self.design.bases, self._by_treatment(beta), strict=True)
        return _together(beta, [basis.reported(part) for basis, part in pairs])

    def _by_treatment(self, beta: Beta) -> list[Float[Array, "units _terms width"]]:
        """Each treatment's coefficients, after a constant: β_i0 if it is alone, or else zero."""
        counts = self.design.term_counts
        if len(counts) == 1:
            return [beta]
        ends = [1 + sum(counts[: position + 1]) for position in range(len(counts))]
        parts = [beta[:, end - count : end] for end, count in zip(ends, counts, strict=True)]
        return [jnp.pad(part, ((0, 0), (1, 0), (0, 0))) for part in parts]


def _together(beta: Beta, parts: list[Float[Array, "units _terms width"]]) -> Beta:
    """The inverse of `Model._by_treatment`."""
    if len(parts) == 1:
        return parts[0]
    constant = beta[:, :1] + sum(part[:, :1] for part in parts)
    return jnp.concatenate([constant, *(part[:, 1:] for part in parts)], axis=1)
