"""Panels of the kinds that economists bring. Each design maps a key to a sample and its effect."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfcf as fcf
from jaxfcf.study import stress
from jaxfcf.study.designs import stationary_ar1

from .designs import setting

REAL_PANELS = Path(__file__).resolve().parents[2] / "shared" / "data"


def sample_of(y, d, controls):
    """As `estimate` lays a table out: an intercept, and the controls as the auxiliary panel."""
    series = controls.transpose(1, 2, 0).reshape(y.shape[1], -1)
    return fcf.Sample(y, d, series, jnp.concatenate([jnp.ones_like(y)[..., None], controls], 2))


class Field(eqx.Module):
    """Two factors are in the controls, and may confound. The mean effect is 1."""

    units: int = eqx.field(default=50, static=True)
    periods: int = eqx.field(default=50, static=True)
    factor_mean: float = setting(0)
    walk: float = setting(0)  # 1: the factors are random walks
    confounding: float = setting(1)  # 0: the factors move neither the dose nor the outcome
    control_level: float = setting(0)
    second_scale: float = setting(1)  # the second control's unit of measurement
    effect_spread: float = setting(0.3)
    hidden_shock: float = setting(0)  # a date effect in the dose and the outcome, and no control
    shift_share: float = setting(0)  # 1: the dose is exposures times three unconfounded shocks
    staggered: float = setting(0)  # 1: the dose switches on at a random date

    def __call__(self, key):
        n, t = self.units, self.periods
        keys = iter(jax.random.split(key, 12))

        def normal(*shape):
            return jax.random.normal(next(keys), shape)

        paths = stationary_ar1(normal(t, 6), 0.5).T
        f = self.factor_mean + jnp.where(self.walk, jnp.cumsum(paths[:2], 1) / 3, paths[:2])
        centres = np.array([[0.7, 0.7], [0.7, 0.7], [1, 0], [0, 1]])[:, None]
        in_y, in_d, *in_controls = (centres + 0.7 * normal(4, n, 2)) @ f
        own = stationary_ar1(normal(t, 4, n), 0.3).transpose(1, 2, 0)
        level = normal(5, n, 1)
        controls = self.control_level * (1 + 0.3 * level[:2]) + jnp.stack(in_controls) + own[:2]

        hidden = self.hidden_shock * paths[2]
        d = self.confounding * in_d + hidden + level[2] + own[2]
        d = jnp.where(self.shift_share, jax.random.uniform(next(keys), (n, 3)) @ paths[3:], d)
        start = jax.random.randint(next(keys), (n, 1), t // 5, 4 * t // 5)
        d = jnp.where(self.staggered, jnp.arange(t) >= start, d)
        y = (1 + self.effect_spread * level[3]) * d + self.confounding * in_y + hidden
        y += 0.5 * controls.sum(axis=0) + level[4] + own[3]
        return sample_of(y, d, jnp.stack([controls[0], self.second_scale * controls[1]], 2)), 1.0


class TwoWay(eqx.Module):
    """Unit and date effects, and controls with no factor."""

    def __call__(self, key, n=50, t=50):
        keys = jax.random.split(key, 3)
        rho = np.array([0.5, 0.5, 0.3, 0])[:, None]
        own = stationary_ar1(jax.random.normal(keys[0], (t, 4, n)), rho).transpose(1, 2, 0)
        own += jax.random.normal(keys[1], (4, n, 1))
        date = stationary_ar1(jax.random.normal(keys[2], (t,)), 0.7)
        controls, d = 3 + own[:2], date + own[2]
        y = d + date + 0.5 * controls.sum(axis=0) + own[3]
        return sample_of(y, d, controls.transpose(1, 2, 0)), 1.0


class Ragged(eqx.Module):
    """A third of the units enter up to a third of the dates late, and 5% of the rows are lost."""

    design: eqx.Module

    def __call__(self, key):
        first, second, third = jax.random.split(key, 3)
        (y, d, _, controls, _), truth = self.design(first)
        n, t = y.shape
        entry = jax.random.uniform(second, (n, 1), minval=-2 * t / 3, maxval=t / 3)
        lost = (jnp.arange(t) < entry) | (jax.random.uniform(third, (n, t)) < 0.05)
        hole = jnp.where(lost, jnp.nan, 0)
        return sample_of(y + hole, d + hole, controls[..., 1:] + hole[..., None]), truth


def wide(table, unit, time, *roles):
    """An (N, T) array for each role, of the units that have every date."""
    columns = {role: table.eval(role) for role in roles}
    grid = table[[unit, time]].assign(**columns).pivot(index=unit, columns=time).dropna()
    return [grid[role].to_numpy(float) for role in roles]


def penn():
    return pd.read_stata(REAL_PANELS / "penn_world.dta").query("year > 1960")


def planted():
    """The stress test's two designs, built on the first series of two real panels."""
    cigar = pd.read_csv(REAL_PANELS / "cigar.csv")
    panels = {
        "cigarettes": wide(cigar, "state", "year", "log(sales)", "log(ndi/cpi)", "log(pimin/cpi)"),
        "Penn": wide(penn(), "id", "year", "log_rgdpo", "log_hc", "log_ngd"),
    }
    for name, (series, *controls) in panels.items():
        sample = sample_of(series, series, np.stack(controls, 2))
        yield f"{name}, made-up dose", stress.made_up_dose(sample)
        yield f"{name}, made-up outcome", stress.made_up_outcome(sample)


def ordinary():
    """Twelve designs in which the paper's assumptions fail."""
    return {
        "factors with mean zero": Field(effect_spread=0),
        "factors with mean 0.5": Field(factor_mean=0.5, effect_spread=0),
        "controls in levels": Field(control_level=8),
        "controls on two scales": Field(control_level=2, second_scale=1000),
        "random walks": Field(control_level=2, walk=1),
        "a shock that misses the controls": Field(control_level=1, hidden_shock=1),
        "the same, 10 units": Field(units=10, control_level=1, hidden_shock=1),
        "unit and date effects": TwoWay(),
        **dict(planted()),
    }


def unconfounded():
    """Doses that leave the augmented fit little, where the paper's estimator is about right."""
    shared = {"control_level": 3, "confounding": 0}
    return {
        "shift-share": Field(shift_share=1, **shared),
        "staggered": Field(staggered=1, **shared),
    }
