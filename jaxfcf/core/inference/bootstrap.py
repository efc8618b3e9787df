"""A studentised bootstrap of the scores."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfcf.core.inference.ewc import AbstractCosineVariance, cosine_phase, cosine_weights
from jaxfcf.core.inference.kernels import MAX_AUTOCORRELATION, autocorrelation
from jaxfcf.core.inference.scores import FactorScores, Scores, TimeScores, UnitScores
from jaxfcf.core.inference.variance import Uncertainty
from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import whitener
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError
from jaxfcf.wording import Message, setting

Draws = Float[Array, "outputs draws"]

LEAST_DATES = 12  # with fewer, EWC has a single cosine
LEAST_UNITS = 5  # with fewer, too many resamples repeat one unit and have no variance
MANY_UNITS = 20  # unequal weights are resampled if they are spread over at least this many


class Bootstrap(AbstractCosineVariance):
    """EWC's standard error, with critical values from draws of the t statistic.

    A draw resamples blocks of the innovations of an AR(1) fitted to the scores, resamples the
    units, and adds the factors' normal error; it is then studentised as the estimate is. All doses
    and dates share their draws, so they also give uniform bands. `key` is a JAX key or a seed.

    Examples:
        >>> low, high = fit.ame("time", fcf.Bootstrap(0, draws=199)).band()
    """

    key: PRNGKeyArray
    draws: int = eqx.field(static=True)

    def __init__(
        self, key: PRNGKeyArray | int, draws: int = 999, *, cross_correlated: bool = False
    ) -> None:
        require_count("draws", draws, least=19)
        if isinstance(key, int | np.integer):
            require_count("key", key, least=0)
            key = jax.random.wrap_key_data(
                jnp.asarray(np.array(divmod(int(key), 2**32), np.uint32)), impl="threefry2x32"
            )
        elif getattr(key, "dtype", None) == np.uint32 and np.shape(key) == (2,):
            key = jax.random.wrap_key_data(key, impl="threefry2x32")
        if not (
            isinstance(key, jax.Array)
            and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
            and key.ndim == 0
        ):
            raise InputError(f"key must be jax.random.key(seed) or a whole number, not {key!r}.")
        self.key, self.draws, self.cross_correlated = key, draws, cross_correlated

    def require_enough(self, dates: int, units: int | None) -> None:
        ewc = setting("variance=EWC()", "--variance ewc")
        if dates < LEAST_DATES:
            raise InputError(
                Message(
                    f"The bootstrap needs at least {LEAST_DATES} dates, and there are {dates}. "
                    "Use {ewc}.",
                    ewc=ewc,
                )
            )
        if units is not None and 1 < units < LEAST_UNITS:
            raise InputError(
                Message(
                    f"The bootstrap resamples units and needs at least {LEAST_UNITS}, but "
                    f"{units} are usable. "
                    "Use {ewc}, or {scope} to hold the units fixed.",
                    ewc=ewc,
                    scope=setting('scope="units"', "--scope units"),
                )
            )

    def uncertainty(self, scores: Scores) -> Uncertainty:
        parts = self.parts(scores)
        total, df, *_ = self.summed(parts, scores)
        time, units, factors, _, product = scores
        keys = jax.random.split(self.key, 3)
        sources = []
        enough = jnp.ones(total.shape, bool)
        if time is not None:
            errors, variances = _time_draws(keys[0], time, self.draws)
            sources.append((parts.shared, errors, variances * self._lost_cosines(keys[0], time)))
            enough &= time.observed.sum(axis=1) >= LEAST_DATES
        if units is not None:
            sources.append((parts.units, *_unit_draws(keys[1], units, self.draws)))
            enough &= jnp.sum(units.shares > 0, axis=1) >= LEAST_UNITS
        if factors is not None:
            sources.append((parts.factors, *_factor_draws(keys[2], factors, self.draws)))

        # Each source's draws are in units of its own variance, which `parts` then supplies.
        error = sum(root(size)[:, None] * errors for size, errors, _ in sources)
        variance = sum(size[:, None] * variances for size, _, variances in sources)
        floor = jnp.finfo(total.dtype).eps * total[:, None]
        pivots = divide(error, root(jnp.maximum(variance, floor)))
        pivots = jnp.where(enough[:, None], pivots, jnp.nan)
        return Uncertainty(total, df, pivots, jnp.zeros_like(total) if product is None else product)

    def _lost_cosines(self, key: PRNGKeyArray, time: TimeScores) -> Draws | int:
        """Simulated series fill all dates. Scores that do not have a noisier variance."""
        if time.shares is None:
            return 1
        lost = 1 / self.degrees_of_freedom(time)
        lost -= 1 / self.degrees_of_freedom(time._replace(shares=None))
        normals = jax.random.normal(jax.random.fold_in(key, 1), (2, 1, self.draws), lost.dtype)
        return jnp.where(lost[:, None] > 0, _chi_square(normals, 1 / jnp.maximum(lost, 1e-9)), 1)


def _chi_square(normals: Float[Array, "2 #outputs draws"], df: Float[Array, " outputs"]) -> Draws:
    """χ²_df/df: Wilson and Hilferty's cube for df + 2, times a uniform to the power 2/df."""
    df = jnp.maximum(jax.lax.stop_gradient(df), 1)[:, None]
    spread = 2 / (9 * (df + 2))
    cubes = jnp.maximum(1 - spread + jnp.sqrt(spread) * normals[0], 0.01) ** 3
    return (1 + 2 / df) * cubes * jax.scipy.special.ndtr(normals[1]) ** (2 / df)


def block_length(periods: int) -> int:
    """⌊T^⅓⌋. Blocks keep what an AR(1) misses, such as large shocks that come together."""
    return int(periods ** (1 / 3) + 1e-9)


def _uniform(key: PRNGKeyArray, draws: int, count: int) -> Float[Array, "draws count"]:
    # Fused into the indexing that reads it, the generator would not be vectorised.
    return jax.lax.optimization_barrier(jax.random.uniform(key, (draws, count), jnp.float32))


def _resample(
    uniform: Float[Array, "draws blocks"], allowed: Bool[Array, " count"], length: int = 1
) -> Int[Array, "draws count"]:
    """Runs of `length` allowed positions, from starts drawn with replacement. They wrap around."""
    count = jnp.maximum(allowed.sum(dtype=jnp.int32), 1)
    positions = jnp.nonzero(allowed, size=len(allowed), fill_value=0)[0].astype(jnp.int32)
    wrapped = positions[jnp.arange(len(allowed) + length, dtype=jnp.int32) % count]
    starts = jnp.minimum((uniform * count.astype(uniform.dtype)).astype(jnp.int32), count - 1)
    runs = starts[:, :, None] + jnp.arange(length, dtype=jnp.int32)[None, None]
    return wrapped[runs.reshape(len(uniform), -1)[:, : len(allowed)]]


def _time_draws(key: PRNGKeyArray, time: TimeScores, draws: int) -> tuple[Draws, Draws]:
    """The sum of each simulated series, and its EWC variance."""
    periods = time.scores.shape[1]
    uniform = _uniform(key, draws, -(-periods // block_length(periods)))
    if time.loadings is not None:
        sums, projections = _simulate(uniform, time)
        errors = time.loadings @ sums
        covariances = jnp.einsum("rbj,sbj->rsb", projections, projections)
        products = time.loadings[:, :, None] * time.loadings[:, None]
        variances = jnp.einsum("ors,rsb->ob", products, covariances)
    else:

        def one_row(row: tuple[Array, Array]) -> tuple[Array, Array]:
            sums, projections = _simulate(uniform, TimeScores(row[0][None], row[1][None]))
            return sums[0], jnp.sum(projections[0] ** 2, axis=1)

        observed = jnp.broadcast_to(time.observed, time.scores.shape)
        errors, variances = jax.lax.map(one_row, (time.scores, observed))
    typical = variances.mean(axis=1, keepdims=True)
    return divide(errors, root(typical)), divide(variances, typical)


def _simulate(
    uniform: Float[Array, "draws blocks"], time: TimeScores
) -> tuple[Float[Array, "rows draws"], Float[Array, "rows draws cosines"]]:
    """Sums and weighted cosine projections of AR(1) series that share ρ and their dates."""
    scores, seen, dtype = time.scores, time.observed, time.scores.dtype
    share = divide(seen.astype(dtype), seen.sum(dtype=dtype))
    rho = autocorrelation(time)[0]
    rho = jnp.clip(rho + (1 + 4 * rho) * share.max(), 0, MAX_AUTOCORRELATION)
    fresh = jnp.sqrt(1 - rho**2)

    def lagged(series: Array) -> Array:
        return jnp.pad(series[:, :-1], ((0, 0), (1, 0)))

    innovations = jnp.where(lagged(seen), scores - rho * lagged(scores), fresh * scores)
    innovations -= jnp.sum(share * innovations, axis=1, keepdims=True)

    # The statistics are linear in the innovations. So filter their weights once, backwards,
    # instead of building every series.
    weights = cosine_weights(seen, dtype)
    frequencies = jnp.arange(1, weights.shape[1] + 1, dtype=dtype)[None]
    cosines = jnp.sqrt(weights) * jnp.cos(cosine_phase(seen, dtype).T * frequencies)
    statistics = jnp.concatenate([jnp.ones_like(share.T), cosines - share @ cosines], axis=1)

    def filtered(later: Array, row: Array) -> tuple[Array, Array]:
        return row + rho * later, row + rho * later

    start = jnp.zeros_like(statistics[0])
    _, responses = loops.scan(filtered, start, jnp.where(seen.T, statistics, 0), reverse=True)
    responses = responses.at[0].divide(fresh)  # a stationary start
    drawn = _resample(uniform, seen[0], block_length(len(responses)))
    simulated = innovations[:, drawn] @ responses
    return simulated[:, :, 0], simulated[:, :, 1:]


def _unit_draws(key: PRNGKeyArray, units: UnitScores, draws: int) -> tuple[Draws, Draws]:
    """Draws of the units' error and of its estimated variance.

    Where a few units hold the weight, resamples would often miss them all. There the draws are
    Student's, on the units' degrees of freedom.
    """
    squares = units.shares**2
    heavy = jnp.sum(squares, axis=1) ** 2 / jnp.maximum(jnp.sum(squares**2, axis=1), 1e-30)
    count = jnp.any(units.shares > 0, axis=0).sum(dtype=heavy.dtype)
    resampled = (heavy > jnp.minimum(MANY_UNITS, 0.999 * count)) | (units.df < 0)
    found = _resampled_units(key, units, draws)

    def mixed() -> tuple[Draws, Draws]:
        student = _student_units(jax.random.fold_in(key, 1), units, draws)
        return jax.tree.map(lambda a, b: jnp.where(resampled[:, None], a, b), found, student)  # type: ignore[no-any-return]

    return loops.cond(resampled.all(), lambda: found, mixed)  # type: ignore[no-any-return]


def _student_units(key: PRNGKeyArray, units: UnitScores, draws: int) -> tuple[Draws, Draws]:
    """Normal multiples of the scores, and χ² variances, which move together where scores do."""

    def mixed(weights: Float[Array, "outputs units"], normals: Array) -> Array:
        return divide(weights, root(jnp.sum(weights**2, axis=1, keepdims=True))) @ normals

    normals = jax.random.normal(key, (3, units.scores.shape[1], draws), units.scores.dtype)
    normals = jax.lax.optimization_barrier(normals)
    noise = jnp.stack([mixed(units.scores**2, each) for each in normals[1:]])
    return mixed(units.scores, normals[0]), _chi_square(noise, units.df)


def _resampled_units(key: PRNGKeyArray, units: UnitScores, draws: int) -> tuple[Draws, Draws]:
    """The weighted mean of each resample of the units, and its estimated variance."""
    scores, weights, df = units
    count = weights.shape[1]
    allowed = jnp.any(weights > 0, axis=0)
    drawn = _resample(_uniform(key, draws, count), allowed)
    in_use = jnp.broadcast_to(jnp.arange(count) < allowed.sum(), drawn.shape).astype(weights.dtype)
    cells = drawn + count * jnp.arange(draws, dtype=drawn.dtype)[:, None]
    times = jnp.zeros(in_use.size, in_use.dtype).at[cells.ravel()].add(in_use.ravel())

    scores -= weights * scores.sum(axis=1, keepdims=True)
    moments = jnp.stack([weights, scores, scores**2, scores * weights, weights**2])
    sums = moments.reshape(-1, count) @ times.reshape(draws, count).T
    mass, total, squares, cross, weight_squares = sums.reshape(len(moments), -1, draws)
    mean = divide(total, mass)
    variances = divide(squares - 2 * mean * cross + mean**2 * weight_squares, mass**2)
    scale = jnp.sum(scores**2, axis=1, keepdims=True)
    return divide(mean, root(scale)), divide(variances * divide(df + 1, df)[:, None], scale)


def _factor_draws(key: PRNGKeyArray, factors: FactorScores, draws: int) -> tuple[Draws, Draws]:
    """Normal errors, independent over dates. Dependence would only make a band narrower."""
    whitening = whitener(jnp.moveaxis(factors.covariance, 0, 2))
    exposure = jnp.einsum("rso,osu,ou->or", whitening, factors.covariance, factors.gradient)

    def normal(column: Int[Array, ""]) -> Draws:
        # A key for each factor, so that padding the rank leaves the draws as they are.
        own = jax.random.fold_in(key, column)
        return jax.random.normal(own, (len(exposure), draws), exposure.dtype)

    normals = jax.lax.optimization_barrier(jax.vmap(normal)(jnp.arange(len(whitening))))
    errors = jnp.sum(exposure.T[:, :, None] * normals, axis=0)
    errors = divide(errors, root(factors.variance)[:, None])

    # The estimated variance is a sum of L squared products of two normal variables, so it varies
    # as a χ² with L/3 degrees of freedom does (drawn as Wilson and Hilferty's cube).
    spread = 2 / (3 * jnp.maximum(factors.series, 3))
    noise = jax.random.normal(jax.random.fold_in(key, 2**31), errors.shape, errors.dtype)
    cubes = jnp.maximum(1 - spread + jnp.sqrt(spread) * noise, 0) ** 3
    return errors, factors.retained * cubes
