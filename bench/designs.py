"""Designs written as a user would write them: the paper's, and departures from it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfcf as fcf
from jaxfcf.study.designs import stationary_ar1
from jaxfcf.study.normals import standard_normal

from . import contest

GRID = np.linspace(-1.5, 2.5, 9)  # about the middle 80% of the doses


def setting(default):
    """A number held as an array, so that all variations of one size share a compiled program."""
    return eqx.field(default=default, converter=np.float64)


class Variation(eqx.Module):
    """The paper's panel design at its defaults."""

    targets: tuple[str, ...] = eqx.field(static=True)
    units: int = eqx.field(default=50, static=True)
    periods: int = eqx.field(default=100, static=True)
    series: int = eqx.field(default=100, static=True)
    degree: int = eqx.field(default=1, static=True)
    rho: float = setting(0.5)
    error_rho: float = setting(0)  # the AR(1) coefficient of u and ε
    heteroskedastic: float = setting(0)  # 1: the spread of u grows with |d|
    heavy_tails: float = setting(0)  # 1: u, ε and e are t with 3 degrees of freedom
    common_shock: float = setting(0)  # the size of one shock in every d, and another in every u
    heterogeneity: float = setting(1)  # 0: every unit has b = 0.5
    ragged: float = setting(0)  # 1: two units in three enter late, and a tenth of cells is missing
    neighbours: float = setting(0)  # the correlation of e between neighbouring series

    @property
    def estimator(self):
        return fcf.Estimator(fcf.Polynomial(self.degree))

    def __call__(self, key):
        n, t, series = self.units, self.periods, self.series
        keys = jax.random.split(key, 7)
        noise, *others = standard_normal(keys[0], (4, series + 2 * n, t))
        noise = jnp.where(self.heavy_tails > 0, noise / jnp.sqrt(sum(z**2 for z in others)), noise)
        e = stationary_ar1(noise[:series], self.neighbours)
        epsilon, u = stationary_ar1(noise[series:].T, self.error_rho).T.reshape(2, n, t)
        rhos = jnp.stack([self.rho, self.rho**2])
        f = 0.5 + stationary_ar1(jax.random.normal(keys[1], (t, 2)), rhos).T
        in_dose, in_outcome = self.common_shock * jax.random.normal(keys[2], (2, t))
        x = jax.random.uniform(keys[3], (series, 2), minval=-1) @ f + e
        b = 0.5 + self.heterogeneity * (jax.random.uniform(keys[4], (3, n, 1)) - 0.5)
        b = b.at[2].multiply(self.degree - 1)

        controls = x[: 2 * n].reshape(n, 2, t)
        d = f[0] + 0.5 * e[: 2 * n].reshape(n, 2, t).sum(axis=1) + epsilon + in_dose
        u *= jnp.where(self.heteroskedastic > 0, 0.3 + 0.5 * jnp.abs(d), 1)
        size = f.sum(axis=0)
        y = size * (b[0] + b[1] * d + b[2] * d**2) - 0.5 * controls.sum(axis=1) + u + in_outcome
        entry = jax.random.uniform(keys[5], (n, 1), minval=-t / 4, maxval=t / 2).at[0].set(t / 2)
        absent = (jnp.arange(t) < entry) | (jax.random.uniform(keys[6], (n, t)) < 0.1)
        y = jnp.where(absent & (self.ragged > 0), jnp.nan, y)

        curved = self.degree - 1
        by_unit = (b[1] + 3 * b[2])[:, 0]  # E[f_1 + f_2] = 1 and E[(f_1 + f_2) d] = 1.5
        by_date = size * (0.5 + curved * (f[0] + in_dose))
        cells = size * (b[1] + 2 * b[2] * d)
        truths = {
            "overall": 0.5 + 1.5 * curved,
            "first_unit": by_unit[0],
            "first_date": by_date[0],
            "time": by_date,
            "curve": 0.5 * (1 + GRID + curved * GRID**2),
            "slope": 0.5 + curved * GRID,
            "these units": by_unit.mean(),
            "this sample": cells.mean(),
            "this sample, first date": cells[:, 0].mean(),
        }
        sample = fcf.Sample(y, d, x.T, controls.swapaxes(1, 2))
        return sample, {name: truths[name] for name in self.targets}


class Untuned(eqx.Module):
    """The paper's design at ρ = 0.5, in plain `jax.random` and with no thought for speed."""

    units: int = eqx.field(static=True)
    periods: int = eqx.field(static=True)
    series: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    @property
    def estimator(self):
        return fcf.Estimator(fcf.Polynomial(self.degree))

    def __call__(self, key):
        n, t, keys = self.units, self.periods, jax.random.split(key, 6)
        f = 0.5 + stationary_ar1(jax.random.normal(keys[0], (t, 2)), jnp.array([0.5, 0.25]))
        e = jax.random.normal(keys[1], (t, self.series))
        x = f @ jax.random.uniform(keys[2], (2, self.series), minval=-1) + e
        controls, own_errors = (z[:, : 2 * n].reshape(t, n, 2).swapaxes(0, 1) for z in (x, e))
        d = f[:, 0] + (0.5 if n > 1 else 1) * own_errors.sum(axis=2)
        d += jax.random.normal(keys[3], (n, t))
        b = jax.random.uniform(keys[4], (3, n, 1)) if n > 1 else [0.5] * 3
        response = sum(b[j] * d**j for j in range(self.degree + 1))
        y = f.sum(axis=1) * response - 0.5 * controls.sum(axis=2)
        y += jax.random.normal(keys[5], (n, t))
        truths = {"overall": 0.5 + 1.5 * (self.degree - 1)}
        if n > 1:
            truths["first_date"] = f[0].sum() * (0.5 + (self.degree - 1) * f[0, 0])
        return fcf.Sample(y, d, x, controls), truths


class Confounded(eqx.Module):
    """Two factors move two controls, the dose and the outcome. A third moves only the last two.

    The effect is 1, and the controls serve as x. If `ragged`, a quarter of the units enter late.
    It is in plain `jax.random`, with no thought for speed.
    """

    ragged: bool = eqx.field(default=False, static=True)
    units: int = eqx.field(default=contest.UNITS, static=True)
    periods: int = eqx.field(default=contest.PERIODS, static=True)

    def __call__(self, key):
        n, t, keys = self.units, self.periods, jax.random.split(key, 4)
        shocks = jax.random.normal(keys[0], (3, t))
        loadings = contest.MEAN_LOADINGS[:, None] + 0.7 * jax.random.normal(keys[1], (4, n, 2))
        variables = loadings @ shocks[:2] + jax.random.normal(keys[2], (4, n, t))
        if self.ragged:
            entry = jax.random.randint(keys[3], (n, 1), -3 * t // 5, t // 4)
            variables = jnp.where(jnp.arange(t) >= entry, variables, jnp.nan)
        controls, d = variables[:2], variables[2] + shocks[2]
        y = d + 0.5 * controls.sum(axis=0) + variables[3] + shocks[2]
        return fcf.Sample(y, d, controls.reshape(-1, t).T, jnp.moveaxis(controls, 0, 2)), 1.0
