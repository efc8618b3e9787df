"""From a sample and its factors to the columns of the regressions, by their roles."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.bases.basis import AbstractBasis, AbstractPlacedBasis, dose_range
from jaxfcf.core.numerics.guarded import extremes, root
from jaxfcf.core.numerics.records import Record
from jaxfcf.core.regression.absorbed import Key
from jaxfcf.core.regression.least_squares import first_failure
from jaxfcf.core.regression.regressors import Cells as Cells
from jaxfcf.core.regression.regressors import Regressors, Stack
from jaxfcf.core.sample import Sample
from jaxfcf.core.status import Status

Mask = Bool[Array, "units periods"]

_SAME_DOSE = 0.02  # doses this close, as a share of the unit's range, count as one


class Design(Record):
    """What is regressed on what. All numbers are finite."""

    regressors: Regressors
    instruments: Regressors | None
    outcome: Cells
    observed: Mask
    weights: Cells | None
    keys: tuple[Key, ...]  # of the absorbed effects
    doses: Float[Array, "treatments units periods"]  # a cell not observed repeats one that is
    bases: tuple[AbstractPlacedBasis, ...]
    varies: Bool[Array, "treatments units"]
    status: Int[Array, " units"]  # what can be seen to be wrong before solving
    term_counts: tuple[int, ...] = eqx.field(static=True)  # of each treatment
    trend_count: int = eqx.field(static=True)  # the first extras are powers of the date
    common: bool = eqx.field(static=True)  # the units share their slopes
    often_dosed: bool = eqx.field(default=False, static=True)  # treat no unit as `rarely_dosed`

    @property
    def moments(self) -> Regressors:
        """What the errors are orthogonal to."""
        return self.instruments or self.regressors

    @property
    def scale(self) -> Cells:
        """What each cell's row is multiplied by: √weight, and zero if it is not observed."""
        seen = self.observed.astype(self.outcome.dtype)
        return seen if self.weights is None else seen * root(self.weights)

    @property
    def rarely_dosed(self) -> Bool[Array, " units"]:
        return jnp.any(self.varies & seldom_moved(self.doses, self.observed), axis=0)

    def scaled(self, columns: Stack) -> Stack:
        seen = jnp.where(self.observed[None], columns, 0)
        return seen if self.weights is None else seen * root(self.weights)[None]

    def needed(self, factors: Bool[Array, "#units width"]) -> Bool[Array, "#units size"]:
        """The columns without which an effect is not identified, given the factors in use.

        They are the terms of every treatment, except one of several that is constant in the unit.
        """
        vectors = self.regressors
        modifiers = (0, vectors.width - factors.shape[1])
        needed = jnp.tile(
            jnp.pad(factors, ((0, 0), modifiers), constant_values=1), len(vectors.terms)
        )
        if len(self.doses) > 1 and not self.common:
            each = np.repeat(range(len(self.doses)), np.multiply(self.term_counts, vectors.width))
            needed &= self.varies.T[:, each]
        return jnp.pad(needed, ((0, 0), (vectors.exogenous_count, 0)))

    def with_extras(
        self, values: Float[Array, "periods most"], count: Int[Array, " #units"]
    ) -> "Design":
        """The design with each unit's first `count` of these columns added to the level."""
        vectors, most = self.regressors, values.shape[1]
        if not most:
            return self
        in_use = (jnp.arange(most, dtype=count.dtype)[None] < count[:, None]).astype(values.dtype)
        if vectors.extras is not None and vectors.in_use is not None:
            units = max(len(in_use), len(vectors.in_use))
            both = [jnp.broadcast_to(a, (units, a.shape[1])) for a in (vectors.in_use, in_use)]
            values, in_use = jnp.hstack([vectors.extras, values]), jnp.hstack(both)
        return self.with_columns(extras=values, in_use=in_use)

    def with_keys(self, *keys: Key) -> "Design":
        return dataclasses.replace(self, keys=(*self.keys, *keys))

    def with_columns(self, **parts: Any) -> "Design":
        """The design with these fields of the regressors and the instruments replaced."""
        regressors = dataclasses.replace(self.regressors, **parts)
        instruments = self.instruments and dataclasses.replace(self.instruments, **parts)
        return dataclasses.replace(self, regressors=regressors, instruments=instruments)


def seldom_moved(doses: Stack, observed: Mask) -> Bool[Array, "_treatments units"]:
    """Whether a dose leaves its least value, its largest or zero at only a few dates.

    A few is at most a quarter of them, and at most T/ν, the shortest run that cosines resolve.
    """
    ranges = zip(*(extremes(each, observed) for each in doses), strict=True)
    low, high = (jnp.stack(each)[None, :, :, None] for each in ranges)
    distances = jnp.abs(jax.lax.stop_gradient(doses)[None] - jnp.vstack([low, high, 0 * low]))
    away = observed[None, None] & (distances > _SAME_DOSE * (high - low))
    dates = observed.sum(axis=1, dtype=doses.dtype)[None]
    few = jnp.minimum(dates / 4, 2.5 * jnp.cbrt(dates))
    return (high > low)[0, :, :, 0] & (away.sum(axis=3, dtype=doses.dtype).min(axis=0) <= few)


class _Variables(NamedTuple):
    """The treatments or the instruments, each with its basis placed on it."""

    values: Stack
    bases: tuple[AbstractPlacedBasis, ...]
    terms: list[Float[Array, "_terms units periods"]]
    varies: Bool[Array, "_variables units"]
    finite: Bool[Array, " units"]


def _expanded(
    block: Float[Array, "units periods variables"],
    observed: Mask,
    bases: tuple[AbstractBasis, ...],
    common: bool,
) -> _Variables:
    """The bases are used in turn, and again from the first if there are more variables."""
    found = []
    for position in range(block.shape[2]):
        values, basis = block[:, :, position], bases[position % len(bases)]
        # A dose that occurs in the data is inside the domain of any basis, where zero may not be.
        largest = jax.lax.stop_gradient(jnp.where(observed, values, -jnp.inf).max(axis=1))
        anywhere = jnp.where(observed.any(), largest.max(), 1)
        largest = jnp.where(observed.any(axis=1), largest, anywhere)
        values = jnp.where(observed, values, largest[:, None])
        shape = (1, -1) if common else values.shape
        placed = basis.place(values.reshape(shape), observed.reshape(shape))
        terms = placed.terms(values)
        finite, varies = jnp.isfinite(terms), dose_range(values, observed)[1] > 0
        found.append((values, placed, jnp.where(finite, terms, 0), varies, finite.all(axis=(0, 2))))
    each: list[Any] = list(zip(*found, strict=True))
    finite = jnp.stack(each[4]).all(axis=0)
    return _Variables(jnp.stack(each[0]), each[1], list(each[2]), jnp.stack(each[3]), finite)


def every_cell(test: Callable[[Array], Array], sample: Sample) -> Mask:
    """The cells at which all the variables pass the test."""
    result = test(sample.y)
    for block in (sample.d, sample.controls, sample.instrument, sample.modifiers, sample.weights):
        if block is not None:
            result &= test(block) if block.ndim == 2 else test(block).all(axis=2)
    return result


def _present(sample: Sample) -> Mask:
    """Those with no missing value or key, and with some weight."""
    present = every_cell(lambda cells: ~jnp.isnan(cells), sample)
    for codes in () if sample.absorb is None else sample.absorb.keys:
        present &= codes >= 0
    return present if sample.weights is None else present & (sample.weights != 0)


def is_balanced(sample: Sample) -> Bool[Array, ""]:
    """Whether every cell is present, with finite values and no negative weight."""
    # A sum is much quicker than a test of each cell. One that overflows only costs a slower fit.
    blocks = (sample.y, sample.d, sample.controls, sample.instrument, sample.modifiers)
    sound = jnp.isfinite(sum(block.sum() for block in jax.tree.leaves((blocks, sample.weights))))
    for codes in () if sample.absorb is None else sample.absorb.keys:
        sound &= jnp.all(codes >= 0)
    return sound if sample.weights is None else sound & jnp.all(sample.weights > 0)


def build_design(
    sample: Sample,
    factors: Float[Array, "periods width"],
    available: Bool[Array, " periods"],
    basis: AbstractBasis | tuple[AbstractBasis, ...],
    common: bool = False,
    balanced: bool = False,
) -> Design:
    """y_it on (g_it, c_it, trends, φ_1(d_it) g_it, …, φ_J(d_it) g_it), at the `available` dates.

    g_it holds the factors and the modifiers. With `common` slopes all units share one placed basis,
    and a unit may have a single date or dose. `balanced` assumes that every cell is observed, which
    lets the compiler drop all masks.
    """
    dtype, (units, periods) = sample.y.dtype, sample.y.shape
    present = finite = jnp.ones((units, periods), bool)
    if not balanced:
        present, finite = _present(sample) & available[None], every_cell(jnp.isfinite, sample)
        finite &= True if sample.weights is None else sample.weights >= 0
    observed = present & finite

    def stacked(block: Float[Array, "units periods _count"]) -> Stack:
        return jnp.where(observed[None], jnp.moveaxis(block, 2, 0), 0)

    bases = basis if isinstance(basis, tuple) else (basis,)
    dose = _expanded(sample.d.reshape(units, periods, -1), observed, bases, common)
    controls = jnp.zeros((0, units, periods), dtype)
    controls = controls if sample.controls is None else stacked(sample.controls)
    modifiers = None if sample.modifiers is None else stacked(sample.modifiers)
    one, terms = jnp.ones((), dtype), jnp.concatenate(dose.terms)
    regressors = Regressors(one, controls, terms, factors, len(controls), modifiers)

    def constant(varies: Bool[Array, "_variables units"]) -> Bool[Array, " #units"]:
        return ~varies.any(keepdims=True)[0] if common else ~varies.any(axis=0)

    dates = observed.sum(axis=1, dtype=jnp.int32)
    faults = [
        (jnp.any(present & ~finite, axis=1), Status.NOT_FINITE),
        (dates == 0, Status.NO_DATA),
        ((dates == 1) & (not common), Status.TOO_FEW_DATES),
        (constant(dose.varies), Status.CONSTANT_TREATMENT),
    ]
    instruments, sound = None, dose.finite
    if sample.instrument is not None:
        given = _expanded(sample.instrument, observed, bases, common)
        instruments = dataclasses.replace(regressors, terms=jnp.concatenate(given.terms))
        faults.append((constant(given.varies), Status.CONSTANT_INSTRUMENT))
        sound &= given.finite
    if modifiers is not None and not common:
        fixed = ~varying(modifiers, observed).all(axis=0)
        faults.append((fixed, Status.CONSTANT_MODIFIER))
    if dtype == jnp.float32 or not balanced:  # a column whose squares vanish would seem redundant
        own = jnp.concatenate([each for each in (controls, modifiers) if each is not None])
        size = jnp.abs(jax.lax.stop_gradient(own)).max(axis=(1, 2), initial=0)
        least = (float(jnp.finfo(dtype).tiny) / float(jnp.finfo(dtype).eps)) ** 0.5
        faults.append((jnp.any((size > 0) & (size < least))[None], Status.ILL_CONDITIONED))
    status = first_failure(*faults, (~sound, Status.NOT_FINITE))

    keys, trends = _absorbed(sample)
    if not balanced and (common or keys):  # or one unit's fault would reach all
        observed &= (status == Status.OK if common else sound & ~faults[0][0])[:, None]
    design = Design(
        regressors,
        instruments,
        jnp.where(observed, sample.y, 0),
        observed,
        None if sample.weights is None else jnp.where(observed, sample.weights, 0),
        keys,
        dose.values,
        dose.bases,
        dose.varies,
        status,
        tuple(map(len, dose.terms)),
        trends.shape[1],
        common,
    )
    return design.with_extras(trends, jnp.full(1, trends.shape[1]))


def varying(columns: Stack, observed: Mask) -> Bool[Array, "_columns units"]:
    """Whether each column is more than one constant in each unit."""
    return jax.vmap(lambda column: dose_range(column, observed)[1])(columns) > 0


def _absorbed(sample: Sample) -> tuple[tuple[Key, ...], Float[Array, "periods trends"]]:
    """The keys, and the polynomials in the date that are each unit's own."""
    absorb, periods = sample.absorb, sample.y.shape[1]
    if absorb is None:
        return (), jnp.zeros((periods, 0), sample.y.dtype)
    keys = [Key(None, periods)] * absorb.dates + [Key.numbering(each) for each in absorb.keys]
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, periods), max(absorb.trend, 0))
    return tuple(keys), jnp.asarray(powers[:, : absorb.trend + 1], sample.y.dtype)
