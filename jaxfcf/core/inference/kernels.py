"""Lag kernels, Andrews's bandwidth, and sums over all lags without a T × T matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfcf.core.inference.scores import TimeScores
from jaxfcf.core.numerics.guarded import divide, root

Values = Float[Array, "*shape"]

# Up to this length a Fourier transform is a matrix product. That is as quick, and safe when
# several CPU computations run at once.
_SHORT_SERIES = 256
MAX_AUTOCORRELATION = 0.97


class Kernel(NamedTuple):
    """k(x) for x ≥ 0, with the order q and the constant of Andrews's (1991) bandwidth."""

    weight: Callable[[Values], Values]
    order: int
    constant: float


def _quadratic_spectral(x: Values) -> Values:
    """3 (sin(a)/a − cos(a)) / a², with a = 6πx/5. Near zero that cancels, so a series is used."""
    angle = 6 * jnp.pi / 5 * x
    near = angle < 0.2
    far, square = jnp.where(near, 1, angle), jnp.where(near, angle, 0) ** 2
    series = 1 - square / 10 * (1 - square / 28 * (1 - square / 54 * (1 - square / 88)))
    return jnp.where(near, series, 3 * (jnp.sin(far) / far - jnp.cos(far)) / far**2)


def _parzen(x: Values) -> Values:
    """1 − 6x² + 6x³ up to ½, then 2 (1 − x)³ up to 1."""
    return jnp.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * jnp.maximum(1 - x, 0) ** 3)


def _bartlett(x: Values) -> Values:
    """1 − x up to 1."""
    return jnp.maximum(1 - x, 0)


KERNELS = {
    "qs": Kernel(_quadratic_spectral, 2, 1.3221),
    "parzen": Kernel(_parzen, 2, 2.6614),
    "bartlett": Kernel(_bartlett, 1, 1.1447),
}


def autocorrelation(time: TimeScores) -> Float[Array, " #rows"]:
    """The least-squares AR(1) coefficient of each row. Rows that will be combined share one."""
    earlier = jnp.where(time.observed[:, 1:], time.scores[:, :-1], 0)
    axes = (1,) if time.loadings is None else (0, 1)
    products, squares = jnp.sum(earlier * time.scores[:, 1:], axes), jnp.sum(earlier**2, axes)
    return divide(products, squares).reshape(-1)


def andrews_bandwidth(kernel: Kernel, time: TimeScores) -> Float[Array, " #rows"]:
    """c (α T)^(1/(2q+1)), where α is 4ρ²/(1 − ρ²)² for q = 1 and 4ρ²/(1 − ρ)⁴ for q = 2."""
    rho = jnp.clip(autocorrelation(time), -MAX_AUTOCORRELATION, MAX_AUTOCORRELATION)
    alpha = 4 * rho**2 / ((1 - rho**2) ** 2 if kernel.order == 1 else (1 - rho) ** 4)
    dates = time.observed.sum(axis=1, dtype=rho.dtype)
    return kernel.constant * root(alpha * dates + 1e-30) ** (2 / (2 * kernel.order + 1))


def _fourier(series: Float[Array, "rows periods"]) -> tuple[Array, Array]:
    """Σ_t s_t cos(πkt/T) and Σ_t s_t sin(πkt/T), up to sign, for k = 0 … T."""
    periods = series.shape[1]
    if periods > _SHORT_SERIES:
        transform = jnp.fft.rfft(series, n=2 * periods)
        return transform.real, transform.imag
    angles = np.pi / periods * (np.outer(range(periods), range(periods + 1)) % (2 * periods))
    cosines, sines = np.cos(angles).astype(series.dtype), np.sin(angles).astype(series.dtype)
    return series @ cosines, series @ sines


def kernel_projections(
    scores: Float[Array, "rows periods"], lag_weights: Float[Array, "#rows periods"]
) -> tuple[Float[Array, "rows count"], Float[Array, "#rows count"]]:
    """p and w with Σ w p² = Σ_{j≥0} lag_weights_j Σ_t s_t s_{t+j}: the smoothed periodogram."""
    periods = scores.shape[1]
    multiplicity = np.array([[1, *[2] * (periods - 1), 1]], scores.dtype)
    window = _fourier(lag_weights)[0] * multiplicity / (2 * periods)
    return jnp.concatenate(_fourier(scores), axis=1), jnp.tile(window, 2)
