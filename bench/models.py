"""Coverage with several treatments, a modifier, weights and absorbed effects, beside factors.

python -m bench.models [PART ...] [--replications R]
"""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxfcf as fcf
from bench.rates import run_parts
from jaxfcf.study.designs import stationary_ar1

UNITS, PERIODS = 100, 50
ESTIMATORS = {slopes: fcf.Estimator(augment=True, slopes=slopes) for slopes in ("unit", "common")}
VARIANCES = {"ewc": fcf.EWC(), "clustered": fcf.Clustered()}


def shocks(key, count):
    """`count` series with autocorrelation 0.5, as rows."""
    return stationary_ar1(jax.random.normal(key, (PERIODS, count)), jnp.full(count, 0.5)).T


def confounded(key, count):
    """`count` panels with unit effects, and with related loadings on the same two factors."""
    keys = jax.random.split(key, 5)
    usual = 0.5 + jax.random.normal(keys[0], (UNITS, 2))
    loadings = 0.7 * (usual + jax.random.normal(keys[1], (count, UNITS, 2)))
    levels = jax.random.normal(keys[2], (count, UNITS, 1))
    return loadings @ shocks(keys[3], 2) + levels, jax.random.normal(
        keys[4], (count, UNITS, PERIODS)
    )


def two_treatments(key):
    """Their effects are 1 + z/2 and −1/2. The doses are correlated, and z has mean 1."""
    (c, first, second, level, _), noise = confounded(key, 5)
    c, z = c + noise[0], 1 + noise[4]
    d = jnp.stack([first + noise[1], second + 0.5 * noise[1] + noise[2]], axis=2)
    y = d[..., 0] * (1 + z / 2) - d[..., 1] / 2 + level + 0.5 * c + noise[3]
    truths = {"overall": jnp.array([1.5, -0.5]), "difference": jnp.array([-2.0])}
    return fcf.Sample(y, d, c.T, c[..., None], modifiers=z), truths | {
        "at 0, 2": jnp.array([1.0, 2])
    }


class Regions(eqx.Module):
    """Shocks by region and date move the dose and the outcome, and are absorbed. The effect is 1.

    The weights are lognormal with log s.d. `inequality`, and say nothing of the errors' size.
    """

    count: jax.Array
    inequality: jax.Array

    def __call__(self, key):
        keys, region = jax.random.split(key, 3), jnp.arange(UNITS) % self.count
        (c, dose, level), noise = confounded(keys[0], 3)
        regional = 0.5 * shocks(keys[1], UNITS)[region]
        c, d = c + noise[0], dose + regional + noise[1]
        y = d + level + 0.5 * c + regional + noise[2]
        weights = jnp.exp(self.inequality * jax.random.normal(keys[2], (UNITS, 1)))
        cells = region[:, None] * PERIODS + jnp.arange(PERIODS)
        return fcf.Sample(y, d, c.T, c[..., None], absorb=[cells], weights=weights), 1.0


def report(designs, replications, **options):
    study = fcf.simulate(designs, replications, 0, VARIANCES, estimators=ESTIMATORS, **options)
    frame = study.summary()
    frame["width"] = frame.radius / (1.96 * frame.variance**0.5)
    names = "design target index estimator variance_name bias coverage width failed".split()  # noqa: SIM905
    labels = [name for name in frame.select_dtypes(exclude="number") if name not in names]
    print(frame[[*labels, *(name for name in names if name in frame)]].round(3).to_string())


def treatments(replications):
    targets = {
        "difference": lambda fit, variance: fit.ame(None, variance, contrast="reference"),
        "at 0, 2": lambda fit, variance: fit.effect_curve([0.0, 2.0], None, variance, treatment=0),
    }
    report(two_treatments, replications, targets=targets)


def regions(replications):
    cells = {"12": (12, 0.0), "25": (25, 0.0), "12, weighted": (12, 1.0)}
    report({k: Regions(*map(jnp.asarray, v)) for k, v in cells.items()}, replications)


if __name__ == "__main__":
    run_parts({"treatments": treatments, "regions": regions}, __doc__)
