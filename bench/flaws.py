"""Panels that are sound or have one flaw. A design takes a NumPy generator.

Unless a design says otherwise, it has 100 units and 50 dates. Two shocks move a control, the dose
and the outcome, with loadings that are alike in the three, and the effect is 1.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxfcf as fcf

from .field import REAL_PANELS

UNITS, DATES, RUN_IN = 100, 50, 30


class Draw(NamedTuple):
    sample: fcf.Sample
    effect: float
    path: np.ndarray | None = None  # the effect at each date
    outcome_lags: tuple[int, ...] = ()  # their positions among the controls
    lag_sum: float = np.nan


def laid_out(y, d, control, *lags):
    """As `estimate` does: an intercept comes first, and the control gives the factors."""
    controls = np.stack([np.ones_like(y), control, *lags], axis=2)
    return fcf.Sample(y, d, control.T, controls)


def smoothed(inputs, memory):
    """z_t = memory × z_{t−1} + inputs_t."""
    outputs = inputs.copy()
    for date in range(1, inputs.shape[-1]):
        outputs[..., date] += memory * outputs[..., date - 1]
    return outputs


def persistent(random, memory, *shape):
    """Stationary autoregressions of variance one. Each series may have its own `memory`."""
    draws = random.normal(size=shape)
    draws[..., 1:] *= np.sqrt(1 - np.square(memory))[..., None]
    return smoothed(draws, memory)


class World:
    """The shared parts of the control, the dose and the outcome, and their independent noise."""

    def __init__(self, random, dates=DATES):
        self.exposure = random.normal(0.5, 1, (UNITS, 2))
        loadings = 0.7 * (self.exposure + random.normal(size=(3, UNITS, 2)))
        shared = loadings @ persistent(random, 0.5, 2, dates) + random.normal(size=(3, UNITS, 1))
        extra, self.own, self.error = random.normal(size=(3, UNITS, dates))
        self.control = shared[0] + extra
        self.in_dose, self.in_outcome = shared[1], shared[2] + 0.5 * self.control

    def draw(self, dose, response, effect=1, error=None, **truths):
        y = response + self.in_outcome + (self.error if error is None else error)
        return Draw(laid_out(y, dose, self.control), effect, **truths)

    def linear(self, own, error):
        return self.draw(self.in_dose + own, self.in_dose + own, error=error)


def plain(random):
    world = World(random)
    return world.linear(world.own, world.error)


def long_memory(random):
    return World(random).linear(*persistent(random, 0.95, 2, UNITS, DATES))


@functools.cache
def _spillover():
    ties = np.abs(np.subtract.outer(range(UNITS), range(UNITS))) == 1
    return np.linalg.inv(np.eye(UNITS) - 0.8 * ties / ties.sum(axis=1)[:, None]) / 2


def spatial(random):
    world = World(random)
    return world.linear(_spillover() @ world.own, _spillover() @ world.error)


def unit_trends(random):
    world, pace = World(random), random.normal(size=(2, UNITS, 1))
    own, other = (pace + np.array([1, 0])[:, None, None]) * np.linspace(-1.7, 1.7, DATES)
    return world.linear(world.own + own, world.error + own + other)


def mostly_zero(random):
    world = World(random)
    dose = (world.in_dose - world.in_dose.mean(axis=1)[:, None] + world.own - 0.8).clip(0)
    return world.draw(dose, dose)


def short_and_wide(random, units=500, dates=16):
    """In the manner of Pesaran (2006): the units differ in their slopes and in their memory."""
    shocks, memories = persistent(random, 0.5, 3, dates), random.uniform(0.05, 0.95, (3, units))
    own = persistent(random, memories, 3, units, dates)
    dose, control, rest = own + random.normal(0.5, 0.7, (3, units, 3)) @ shocks
    effect, share = random.normal(1, 0.2, (2, units, 1))
    return Draw(laid_out(effect * dose + share * control + rest, dose, control), 1)


def lone_shock(random, in_dose, in_outcome):
    """One shock and no other, in the manner of Armstrong, Weidner and Zeleneev. No effect."""
    shock = np.outer(random.normal(size=UNITS), random.normal(size=DATES))
    own, error, control = random.normal(size=(3, UNITS, DATES))
    return Draw(laid_out(in_outcome * shock + error, in_dose * shock + own, control), 0)


def regional(random):
    """Twelve regions have shocks of their own."""
    world = World(random)
    shocks = np.resize(persistent(random, 0.5, 12, DATES) / 2, (UNITS, DATES))
    return world.linear(world.own + shocks, world.error + shocks)


def feedback(random):
    """The dose answers the last date's error, and forgets it slowly."""
    errors, news = random.normal(size=(2, UNITS, RUN_IN + DATES))
    own = smoothed(0.7 * news + 0.4 * np.roll(errors, 1, axis=1), 0.6)
    return World(random).linear(own[:, RUN_IN:], errors[:, RUN_IN:])


def curvature(random):
    world = World(random)
    dose = np.exp(0.3 * world.in_dose + world.own / 2)
    return world.draw(dose, 2 * np.log(1 + dose), np.mean(2 / (1 + dose)))


def unequal_slopes(random):
    """The units whose doses vary most respond most."""
    world, (size, luck) = World(random), random.normal(size=(2, UNITS, 1))
    dose = world.in_dose + np.exp(0.4 * size) * world.own
    return world.draw(dose, (1 + 0.15 * size + 0.26 * luck) * dose)


def moving_effect(random, in_dose):
    """The effect moves with a shock that is in the dose or in the outcome, and not the control."""
    world, shock = World(random), persistent(random, 0.5, DATES)
    level, path = np.outer(random.normal(1, 0.5, UNITS), shock), 1 + 0.3 * shock
    dose = world.in_dose + world.own + in_dose * level
    return world.draw(dose, path * dose + (not in_dose) * level, path=path)


def staggered(random, growth):
    """The most exposed adopt first, and 30% never. The effect takes `growth` dates to reach 1."""
    world = World(random)
    queue = np.argsort(-world.exposure.sum(axis=1) + random.normal(size=UNITS))
    start = np.full(UNITS, np.inf)
    start[queue[:70]] = np.linspace(10, 40, 70, endpoint=False).round()
    treated_for = (np.arange(DATES) + 1 - start[:, None]).clip(0)
    response, dose = np.minimum(treated_for / growth, 1), np.sign(treated_for)
    return world.draw(dose, response, response.sum() / dose.sum(), path=treated_for)


def partial_adjustment(random):
    """y = 0.6 y(−1) + 0.4 d, so the long-run effect is 1."""
    world = World(random, RUN_IN + DATES)
    dose = world.in_dose + persistent(random, 0.8, UNITS, RUN_IN + DATES)
    y = smoothed(0.4 * dose + world.in_outcome + world.error, 0.6)
    kept = (each[:, RUN_IN:] for each in (y, dose, world.control, np.roll(y, 1, axis=1)))
    return Draw(laid_out(*kept), 0.4, outcome_lags=(2,), lag_sum=0.6)


@functools.cache
def _regimes():
    wide = pd.read_csv(REAL_PANELS / "democracy.csv").pivot(index="country", columns="year")
    return wide["democracy"], wide["log_gdp"].isna().to_numpy()


def democracy(random):
    """Acemoglu, Naidu, Restrepo and Robinson's fitted model, on their regimes and missing cells."""
    (regimes, missing), lags = _regimes(), np.array([1.2381, -0.2065, -0.0261, -0.0425])
    dose = regimes.ffill(axis=1).bfill(axis=1).fillna(0).to_numpy()
    dose = np.pad(dose, ((0, 0), (200, 0)), "edge")
    units, dates = dose.shape
    y = 0.7866 * dose + random.normal(size=(units, 1)) + random.normal(size=dates)
    y += 5 * random.normal(size=dose.shape)
    for date in range(4, dates):
        y[:, date] += y[:, date - 4 : date] @ lags[::-1]
    y = np.where(missing, np.nan, y[:, 200:])
    earlier = [np.pad(y, ((0, 0), (k, 0)), constant_values=np.nan)[:, :-k] for k in range(1, 5)]
    controls = np.stack([np.ones_like(y), *earlier], axis=2)
    sample = fcf.Sample(y, regimes.to_numpy(), None, controls)
    return Draw(sample, 0.7866, outcome_lags=(1, 2, 3, 4), lag_sum=lags.sum())
