"""How often each diagnostic rejects at 5%, under true and false hypotheses.

python bench/diagnostics.py [--replications 2000] [--size N T L J]... [--design NAME]...
"""

import argparse
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfcf as fcf
from jaxfcf.checks import diagnostics

TESTS = {
    "CD": diagnostics.cross_section_dependence,
    "serial": diagnostics.serial_correlation,
    "units": diagnostics.equal_across_units,
    "dates": diagnostics.equal_across_dates,
}
SIZES = [(1, 100, 100, 1), (10, 50, 50, 1), (50, 30, 100, 2), (100, 60, 200, 1)]


class Design(NamedTuple):
    """Departures from the design in which all four hypotheses hold."""

    common: float = 0.0  # the loading of every unit's error on a shock that x misses
    rho: float = 0.0  # the errors' autocorrelation
    spread: float = 0.0  # the standard deviation of the units' slopes
    drift: float = 0.0  # the loading of every slope on the second factor
    heteroskedastic: float = 0.0  # 1: the errors' scale differs by unit, and moves with the dose
    ragged: float = 0.0  # 1: units enter in the first 40% of the dates, and lose 5% of their cells


DESIGNS = {
    "null": Design(),
    "heteroskedastic": Design(heteroskedastic=1.0),
    "ragged": Design(ragged=1.0),
    "common shock": Design(common=0.3),
    "autocorrelated": Design(rho=0.3),
    "slopes differ": Design(spread=0.15),
    "slopes drift": Design(drift=0.15),
}


def autoregression(shocks, rho):
    """Stationary series of variance 1 along the first axis."""

    def step(last, shock):
        value = rho * last + jnp.sqrt(1 - rho**2) * shock
        return value, value

    return jax.lax.scan(step, shocks[0], shocks[1:])[1]


def draw(key, design, units, periods, series):
    """Two factors of mean 0.5, a dose that loads on the first, and an intercept and a control."""
    keys = iter(jax.random.split(key, 12))

    def normal(*shape):
        return jax.random.normal(next(keys), shape, jnp.float32).astype(float)

    def uniform(*shape):
        return jax.random.uniform(next(keys), shape)

    f = 0.5 + autoregression(normal(periods + 1, 2), jnp.array([0.5, 0.25]))
    x = f @ (2 * uniform(2, series) - 1) + normal(periods, series)
    control, own = normal(2, units, periods)
    d = f[None, :, 0] + 0.5 * control + own
    scale = jnp.exp(0.5 * normal(units, 1)) * jnp.sqrt(0.5 + 0.5 * own**2)
    errors = autoregression(normal(periods + 1, units), design.rho).T
    errors = errors * scale**design.heteroskedastic + design.common * normal(periods)[None]
    slope = 0.5 + design.spread * normal(units, 1) + design.drift * f[None, :, 1]
    y = uniform(units, 2) @ f.T + slope * d - 0.5 * control + errors
    late = jnp.arange(periods)[None] < 0.4 * periods * uniform(units, 1)
    missing = (design.ragged > 0) & (late | (uniform(units, periods) < 0.05))
    return jnp.where(missing, jnp.nan, y), d, x, jnp.stack([jnp.ones_like(d), control], axis=2)


@functools.partial(jax.jit, static_argnames="size")
def pvalues(keys, design, size):
    def replication(key):
        sample = draw(key, design, *size[:3])
        fit = fcf.fit(*sample, basis=fcf.Polynomial(size[3]), factors=fcf.PCA(2, constant=True))
        return jnp.stack([test(fit).pvalue for test in TESTS.values()])

    return jax.lax.map(replication, keys)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--size", type=int, nargs=4, action="append", metavar=("N", "T", "L", "J"))
    parser.add_argument("--design", choices=DESIGNS, action="append")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(arguments.seed), arguments.replications)
    print("| N, T, L, J | design |", " | ".join(TESTS), "|\n" + "|---" * (2 + len(TESTS)) + "|")
    for size in arguments.size or SIZES:
        for name in arguments.design or DESIGNS:
            found = np.asarray(pvalues(keys, DESIGNS[name], tuple(size))).T
            rates = ["–" if np.isnan(p).all() else f"{np.mean(p < 0.05):.3f}" for p in found]
            print("|", str(tuple(size))[1:-1], "|", name, "|", " | ".join(rates), "|", flush=True)


if __name__ == "__main__":
    main()
