"""Float64 functions as polynomials. A CPU vectorises these, and not XLA's own."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import erfcinv, erfinv

Values = Float[Array, "*shape"]

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127  # of float32
_ERF_SHIFT, _ERF_DEGREE = 6, 31  # the shift with which this degree is most accurate


def stored_pair(first: Values, second: Values) -> tuple[Values, Values]:
    """Both arrays, written out by one loop. A loop has one output, so it is a complex number."""
    both = jax.lax.optimization_barrier(jax.lax.complex(first, second))
    return both.real, both.imag


def _polynomial(coefficients: Sequence[float], x: Values) -> Values:
    """Σ_k coefficients_k x^k, by Horner's rule."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return total


def sine(angle: Values) -> Values:
    """Taylor's series, good to 1e-11 for |angle| ≤ π/2."""
    return angle * _polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(8)], angle**2)


def log(x: Values) -> Values:
    """e ln 2 + 2 artanh((m − 1)/(m + 1)), where x = m 2^e, √½ ≤ m < √2 and |e| < 127."""
    bits = x.astype(jnp.float32).view(jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> _MANTISSA_BITS
    scale = ((_EXPONENT_BIAS - exponent) << _MANTISSA_BITS).view(jnp.float32)
    mantissa = x * scale.astype(x.dtype)
    # Two short loops keep a CPU busier than one long chain of steps that wait for each other.
    ratio, exponent = stored_pair((mantissa - 1) / (mantissa + 1), exponent.astype(x.dtype))
    series = _polynomial([2 / (2 * k + 1) for k in range(9)], ratio**2)
    return exponent * math.log(2) + ratio * series


@functools.cache
def _erf_polynomial() -> np.polynomial.Polynomial:
    """t erf⁻¹(u)/u as a polynomial in t = 1/√(shift − ln(1 − u²)), for any float64 0 < u < 1."""

    def exact(t: np.ndarray) -> np.ndarray:
        w = t**-2 - _ERF_SHIFT
        u = np.sqrt(-np.expm1(-w))
        return t * np.where(w < 1, erfinv(u), erfcinv(np.exp(-w) / (1 + u))) / u

    span = (_ERF_SHIFT - np.log([2.0**-53, 1])) ** -0.5
    fitted = np.polynomial.Chebyshev.interpolate(exact, _ERF_DEGREE, span)
    return fitted.convert(span, np.polynomial.Polynomial)


def inverse_erf(u: Values) -> Values:
    """`jax.lax.erf_inv`, to a relative 1e-13."""
    polynomial = _erf_polynomial()
    offset, slope = map(float, polynomial.mapparms())
    root = jax.lax.optimization_barrier(jnp.sqrt(_ERF_SHIFT - log((1 - u) * (1 + u))))
    position = offset + slope / root
    # Four chains that do not wait for each other.
    chains = [_polynomial(polynomial.coef[k::4].tolist(), position**4) for k in range(4)]
    value = chains[0] + position * chains[1] + position**2 * (chains[2] + position * chains[3])
    beyond = jnp.where(jnp.abs(u) == 1, u * jnp.inf, jnp.nan)
    return jnp.where(jnp.abs(u) < 1, u * root * value, beyond)
