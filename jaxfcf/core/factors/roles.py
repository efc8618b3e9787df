"""The augmented estimator's two kinds of factors.

The effect may move with a few factors g_t: a constant, and those of the standardised x. Extra
factors, from the panel of doses, enter the level alone. A shock can bias the effect only by moving
the dose, so taking out the dose's own factors is enough, and one too many costs little.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.factors.pca import PCA, principal_components, quickened, standardised
from jaxfcf.core.factors.rank import AbstractRankRule, Spectrum
from jaxfcf.core.factors.source import AbstractFactorSource, Factors, with_constant
from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import extremes
from jaxfcf.core.numerics.linalg import redundancy_tolerance
from jaxfcf.core.sample import Sample

MOST_EXTRAS = 8
DATES_PER_SLOPE_FACTOR = 6
SERIES_PER_FACTOR = 4  # with fewer, a unit's own dose would be much of each factor
# The extra factors only have to span the doses that are seen, which they do long before EM settles.
_EM_STEPS = 50
_NOTHING_LEFT = 1e-6  # of the doses' variance


class Extras(NamedTuple):
    """The leading components of the standardised doses, with zeros past `count`."""

    values: Float[Array, "periods most"]
    count: Int[Array, ""]  # type: ignore[assignment]
    exhaustive: Bool[Array, ""]  # they are all of the doses' variation


class _WithConstant(AbstractFactorSource):
    """Any source's factors, with a constant in front."""

    source: AbstractFactorSource

    def extract(self, x: Float[Array, "periods series"], complete: bool) -> Factors:
        return _once_with_constant(self.source.extract(x, complete))

    def halves(self, series: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.source.halves(series)

    def extract_part(
        self,
        x: Float[Array, "periods series"],
        series: tuple[int, ...],
        rank: Int[Array, ""],
        complete: bool,
    ) -> Factors:
        return _once_with_constant(self.source.extract_part(x, series, rank, complete))


def _once_with_constant(factors: Factors) -> Factors:
    return factors if factors.constant else with_constant(factors)


def slope_source(source: AbstractFactorSource, most: int) -> AbstractFactorSource:
    """The source of g_t: standardised, with a constant, and a rule chooses at most `most`."""
    if not isinstance(source, PCA):
        return _WithConstant(source)
    rank = source.rank
    if isinstance(rank, AbstractRankRule) and rank.max_rank > most:
        rank = dataclasses.replace(rank, max_rank=most) if most else 0
    return dataclasses.replace(source, rank=rank, standardize=True)


def moving_series(sample: Sample) -> Float[Array, "periods series"]:
    """The panel whose factors can confound: the doses, or the instruments if there are any.

    A component of the doses would carry their endogenous part into every unit's regression.
    """
    block = (
        sample.d.reshape(*sample.y.shape, -1) if sample.instrument is None else sample.instrument
    )
    return block.swapaxes(0, 1).reshape(block.shape[1], -1)


class _AsManyAsFit(AbstractRankRule):
    max_rank: int = eqx.field(static=True)
    series_per_factor: int = eqx.field(static=True)

    def eigenvalues_read(self) -> int:
        return self.max_rank

    def limit(self, spectrum: Spectrum) -> Int[Array, ""]:
        by_series = spectrum.series.astype(jnp.int32) // self.series_per_factor
        return jnp.minimum(by_series, spectrum.numerical_rank.astype(jnp.int32)).clip(
            max=self.max_rank
        )

    def choose(self, spectrum: Spectrum) -> Int[Array, ""]:
        return self.limit(spectrum)


def extra_factors(
    series: Float[Array, "periods series"],
    complete: bool,
    rank: int | None = None,
    quick: bool = False,
) -> Extras:
    """`rank` components of `moving_series`, or min(8, ⌊L/4⌋, ⌊(T − 1)/2⌋). EM fills missing cells.

    `count` is lower if the series have fewer components than that. `quick` gives the same sooner,
    in one of many samples, and has no derivative.
    """
    periods, count = series.shape
    if rank is None:
        each = SERIES_PER_FACTOR
        most = min(MOST_EXTRAS, count // each, (periods - 1) // 2)
    else:
        each, most = 1, min(rank, count, periods - 1)
    if most < 1:
        return Extras(series[:, :0], jnp.zeros((), jnp.int32), jnp.asarray(False))
    rule = _AsManyAsFit(most, each)
    if complete:
        series, varies = standardised(series, jnp.ones(periods, bool))
        sizes = (jnp.asarray(periods, series.dtype), varies.sum(dtype=series.dtype))
        found = principal_components(series, *sizes, most, rule.choose, most if quick else None)
        tails = found.spectrum.eigenvalues * (jnp.arange(min(periods, count)) >= found.rank)
        exhaustive = tails.sum() < _NOTHING_LEFT * found.spectrum.eigenvalues.sum()
        return Extras(found.values, found.rank, (found.rank > 0) & exhaustive)
    source = PCA(rule, standardize=True, max_iterations=_EM_STEPS)
    series = jnp.where(jnp.isinf(series), jnp.nan, series)
    factors = (quickened(source) if quick else source).extract(series, False)
    frozen = jax.lax.stop_gradient(factors)
    left = jnp.sum(frozen.residuals(slice(None)) ** 2)
    exhaustive = (factors.rank > 0) & (left < _NOTHING_LEFT * jnp.nansum(frozen.data**2))
    values = jnp.where(factors.valid, factors.values[:, 1:], 0)
    return Extras(values, factors.rank, exhaustive)


def controls_differ(controls: Float[Array, "units periods controls"]) -> Bool[Array, ""]:
    """Whether two units show that no control is shared, as they nearly always do if none is."""
    first, last = jax.lax.stop_gradient((controls[0].T, controls[-1].T))
    low, high = extremes(first, ~jnp.isnan(first))
    rounding = 2 * redundancy_tolerance(first.dtype) * (high - low)[:, None]
    return jnp.any(jnp.abs(first - last) > rounding, axis=1).all()  # a missing cell shows nothing


def without_shared_controls(
    x: Float[Array, "periods series"], controls: Float[Array, "units periods controls"]
) -> Float[Array, "periods series"]:
    """x, with zeros for each series that is a control which all units share.

    Such a control, a trend say, is in x once for each unit, and would be its first factor.
    """
    fixed, paths = jax.lax.stop_gradient((x, jnp.moveaxis(controls, 2, 0)))
    none = jnp.zeros(x.shape[1], bool)
    found = loops.cond(controls_differ(controls), lambda: none, lambda: _copies(fixed, paths))
    return jnp.where(found[None], 0, x)


def _copies(
    x: Float[Array, "periods series"], paths: Float[Array, "controls units periods"]
) -> Bool[Array, " series"]:
    """Which series of x repeat a control that is the same in every unit."""
    low, high = jnp.nanmin(paths, axis=1), jnp.nanmax(paths, axis=1)
    extent = jnp.nanmax(high, axis=1) - jnp.nanmin(low, axis=1)
    rounding = redundancy_tolerance(x.dtype) * extent
    compared = jnp.any(jnp.sum(~jnp.isnan(paths), axis=1) > 1, axis=1)
    shared = compared & ~jnp.any(high - low > rounding[:, None], axis=1)

    def mark(found: Array, control: tuple[Array, Array, Array]) -> tuple[Array, None]:
        is_shared, path, tolerance = control

        def copies() -> Bool[Array, " series"]:
            return jnp.nanmax(jnp.abs(x - path[:, None]), axis=0) <= tolerance

        return found | loops.cond(is_shared, copies, lambda: found), None

    return loops.scan(mark, jnp.zeros(x.shape[1], bool), (shared, low, rounding))[0]
