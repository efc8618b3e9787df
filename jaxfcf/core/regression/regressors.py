"""Vectors of the form (g_it, c_it, h_t, φ_1 g_it, …, φ_J g_it), held by their parts.

g_it holds the factors f_t and then the modifiers z_it, and h_t what enters the level alone.
Regressors, instruments and the vectors a_it of a target all have this form. Holding the parts
takes (J + K) N T numbers, where the whole would take P N T.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfcf.core.numerics.linalg import combination
from jaxfcf.core.numerics.records import Record

Cells = Float[Array, "units periods"]
Stack = Float[Array, "_columns units periods"]


class Regressors(Record):
    """(level · g_it, c_it, level · h_t, terms_1 · g_it, …, terms_J · g_it) for every cell.

    `level` and `controls` are None where they are zero, and `extras` and `modifiers` where there
    are none. The treatment terms come last so that a redundancy among the others never costs one
    of them.
    """

    level: Float[Array, ""] | None
    controls: Float[Array, "controls units periods"] | None
    terms: Float[Array, "terms #units #periods"]
    factors: Float[Array, "periods width"]
    control_count: int = eqx.field(static=True)
    modifiers: Float[Array, "modifiers units periods"] | None = None
    extras: Float[Array, "periods extras"] | None = None
    in_use: Float[Array, "#units extras"] | None = None  # 1 for each extra that a unit has, or 0

    @property
    def width(self) -> int:
        """The length of g_it."""
        return self.factors.shape[1] + (0 if self.modifiers is None else len(self.modifiers))

    @property
    def extra_count(self) -> int:
        return 0 if self.extras is None else self.extras.shape[1]

    @property
    def exogenous_count(self) -> int:
        """How many entries come before the treatment terms."""
        return self.width + self.control_count + self.extra_count

    @property
    def size(self) -> int:
        return self.exogenous_count + len(self.terms) * self.width

    def split(
        self, coef: Float[Array, "units size"]
    ) -> tuple[Float[Array, "units terms_and_constant width"], Float[Array, "units controls"]]:
        """A coefficient vector's β_ij, for j = 0 … J, and its α_i, those of h_t among them."""
        beta = jnp.concatenate([coef[:, : self.width], coef[:, self.exogenous_count :]], axis=1)
        return beta.reshape(len(coef), -1, self.width), coef[:, self.width : self.exogenous_count]

    def dot(self, coef: Float[Array, "units size"]) -> Cells:
        """coef_i′ vector_it."""
        if self.level is None and self.controls is None:
            return self._of_terms(coef[:, self.exogenous_count :])
        return self.combine(*self.split(coef))

    def _moving(self, beta: Float[Array, "#units width"]) -> Float[Array, "#units periods"]:
        """beta_i′g_it."""
        rank = self.factors.shape[1]
        total = beta[:, :rank] @ self.factors.T
        if self.modifiers is None:
            return total
        return total + combination(beta[:, rank:], self.modifiers.swapaxes(0, 1))

    def _of_terms(self, beta: Float[Array, "#units treated"]) -> Float[Array, "#units periods"]:
        parts = (beta[:, j * self.width : (j + 1) * self.width] for j in range(len(self.terms)))
        return jnp.asarray(sum(map(jnp.multiply, self.terms, map(self._moving, parts))))

    def combine(
        self,
        beta: Float[Array, "#units terms_and_constant width"],
        alpha: Float[Array, "#units controls"],
    ) -> Float[Array, "#units periods"]:
        """level β_i0′g_it + α_i′(c_it, level h_t) + Σ_j terms_j β_ij′g_it."""
        total = self._of_terms(beta[:, 1:].reshape(len(beta), -1))
        if self.level is not None:
            total += self.level * self._moving(beta[:, 0])
        if self.level is not None and self.extras is not None and self.in_use is not None:
            total += self.level * ((alpha[:, self.control_count :] * self.in_use) @ self.extras.T)
        if self.controls is not None and self.control_count:
            total += combination(alpha[:, : self.control_count], self.controls.swapaxes(0, 1))
        return total

    def weighted_sum(self, weights: Cells) -> Float[Array, "units size"]:
        """Σ_t weights_it vector_it."""
        last = self.last_sums(weights)
        return jnp.pad(last, ((0, 0), (self.size - last.shape[1], 0)))

    def last_sums(self, weights: Cells) -> Float[Array, "units _last"]:
        """`weighted_sum`, without the entries before the treatment terms if they are all zero."""

        def with_multipliers(cells: Array) -> list[Array]:
            own = [] if self.modifiers is None else [jnp.sum(self.modifiers * cells[None], 2).T]
            return [cells @ self.factors, *own]

        treated = [each for term in self.terms for each in with_multipliers(term * weights)]
        if self.level is None and self.controls is None:
            return jnp.concatenate(treated, axis=1)
        level = 0 if self.level is None else self.level
        parts = [level * each for each in with_multipliers(weights)]
        if self.controls is None:
            parts.append(jnp.zeros((len(weights), self.control_count), weights.dtype))
        else:
            parts.append(jnp.sum(self.controls * weights[None], axis=2).T)
        if self.extras is not None and self.in_use is not None:
            parts.append(level * (weights @ self.extras) * self.in_use)
        return jnp.concatenate([*parts, *treated], axis=1)

    def squared(self) -> "Regressors":
        """The vectors with each entry squared."""
        return jax.tree.map(jnp.square, self)  # type: ignore[no-any-return]

    def columns(self, units: int) -> Float[Array, "units size periods"]:
        """The vectors written out."""
        return jnp.concatenate([block.swapaxes(0, 1) for block in self.blocks(units)], axis=1)

    def blocks(self, units: int) -> list[Float[Array, "_ units periods"]]:
        """`columns` in five blocks: factors, modifiers, controls, extras and treatment terms."""
        shape = (units, len(self.factors))
        level = 0 if self.level is None else self.level
        none = jnp.zeros((0, *shape), self.factors.dtype)
        factors, extras = self.shared_blocks(units)
        modifiers = none if self.modifiers is None else self.modifiers
        multipliers = factors if self.modifiers is None else jnp.concatenate([factors, modifiers])
        controls = self.controls
        if controls is None:
            controls = jnp.zeros((self.control_count, *shape), none.dtype)
        treated = (self.terms[:, None] * multipliers[None]).reshape(-1, *shape)
        return [level * factors, level * modifiers, controls, level * extras, treated]

    def shared_blocks(self, units: int) -> list[Float[Array, "_ units periods"]]:
        """f_t, and those of h_t that each unit has."""
        factors = self.factors.T[:, None]
        extras = factors[:0]
        if self.extras is not None and self.in_use is not None:
            extras = self.in_use.T[:, :, None] * self.extras.T[:, None]
        return [jnp.broadcast_to(a, (len(a), units, a.shape[2])) for a in (factors, extras)]

    def places(self) -> tuple[Int[np.ndarray, " _shared"], Int[np.ndarray, " _rest"]]:
        """The positions of the columns that all units share, f_t and h_t, and of the others."""
        place, end = np.arange(self.size), self.exogenous_count
        shared = (place < self.factors.shape[1]) | (place >= end - self.extra_count) & (place < end)
        return place[shared], place[~shared]
