"""The simulation designs of the paper."""

import numbers

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfcf.arrays import Estimator
from jaxfcf.core import Polynomial, Sample
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError
from jaxfcf.study.normals import standard_normal


class PaperDesign(eqx.Module):
    """Beyhum's design: called with a key, it returns a sample and its true effects.

        f_tr = 0.5 + an AR(1) with coefficient ρ^r and variance 1,   r = 1, 2
        x_lt = λ_l′f_t + e_lt,   λ_l ~ U[−1, 1]²,   c_it = (x_{2i−1,t}, x_{2i,t})
        d_it = f_t1 + κ (e_{2i−1,t} + e_{2i,t}) + ε_it
        y_it = (f_t1 + f_t2) Σ_{j=0..J} b_ij d_it^j − 0.5 (c_it1 + c_it2) + u_it

    e, ε and u are standard normal. One unit has b = 0.5 and κ = 1; several have b_ij ~ U[0, 1] and
    κ = 0.5. `series` is L: by default 2N, or T for one unit. The truths are "overall" and, for
    several units, "first_date".
    """

    units: int = eqx.field(static=True)
    periods: int = eqx.field(static=True)
    series: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    rho: np.float64  # an array, so that a new value needs no new compilation

    def __init__(
        self,
        units: int = 100,
        periods: int = 100,
        series: int | None = None,
        degree: int = 1,
        rho: float = 0.5,
    ) -> None:
        require_count("units", units)
        if isinstance(degree, bool) or degree not in (1, 2):
            raise InputError(f"The paper's design has degree 1 or 2, not {degree!r}.")
        # A unit has two factors for each power of the dose, and two controls.
        require_count("periods", periods, least=2 * (int(degree) + 1) + 3)
        if series is None:
            series = 2 * units if units > 1 else periods
        require_count("series", series)
        if series < 2 * units:
            raise InputError(
                f"Each unit's controls are two of the series, so {units} units need "
                f"series ≥ {2 * units} (L ≥ 2N), not {series}."
            )
        if not isinstance(rho, numbers.Real) or not -1 < float(rho) < 1:
            raise InputError(f"rho must be a number strictly between -1 and 1, not {rho!r}.")
        self.units, self.periods, self.series = int(units), int(periods), int(series)
        self.degree, self.rho = int(degree), np.float64(rho)

    @property
    def estimator(self) -> Estimator:
        """What `simulate` fits unless told otherwise: the true degree, and the growth ratio."""
        return Estimator(Polynomial(self.degree))

    @property
    def label(self) -> str:
        return f"N={self.units} T={self.periods} L={self.series} J={self.degree} rho={self.rho:g}"

    def __call__(self, key: PRNGKeyArray) -> tuple[Sample, dict[str, Float[Array, ""]]]:
        units, periods, series = self.units, self.periods, self.series
        normal_key, uniform_key = jax.random.split(key)
        normal = standard_normal(normal_key, (series + 2 * units + 2, periods))
        e, noise, u, shocks = jnp.split(normal, np.cumsum([series, units, units]))
        uniform = jax.random.uniform(uniform_key, (2 * series + 3 * units,))
        loadings = 2 * uniform[: 2 * series].reshape(2, series, 1) - 1
        b = uniform[2 * series :].reshape(3, units, 1) if units > 1 else jnp.full((3, 1, 1), 0.5)

        f = 0.5 + stationary_ar1(shocks.T, jnp.stack([self.rho, self.rho**2])).T[:, None]
        x = loadings[0] * f[0] + loadings[1] * f[1] + e
        controls = x[: 2 * units].reshape(units, 2, periods)
        own_errors = e[: 2 * units].reshape(units, 2, periods)
        d = f[0] + (0.5 if units > 1 else 1) * (own_errors[:, 0] + own_errors[:, 1]) + noise
        response = b[0] + d * (b[1] if self.degree == 1 else b[1] + d * b[2])
        y = (f[0] + f[1]) * response - 0.5 * (controls[:, 0] + controls[:, 1]) + u

        truth = {"overall": jnp.asarray(0.5 if self.degree == 1 else 2.0)}
        if units > 1:
            first, second = f[:, 0, 0]
            truth["first_date"] = (first + second) * (0.5 + (self.degree - 1) * first)
        return Sample(y, d, x.T, controls.swapaxes(1, 2)), truth


def stationary_ar1(
    shocks: Float[Array, "periods *rest"], rho: Float[Array, "*#rest"] | float
) -> Float[Array, "periods *rest"]:
    """AR(1) series along the first axis, with the variance of `shocks` at every date."""

    def step(previous: Array, shock: Array) -> tuple[Array, Array]:
        return rho * previous + jnp.sqrt(1 - rho**2) * shock, previous

    return jax.lax.scan(step, shocks[0], jnp.roll(shocks, -1, axis=0))[1]
