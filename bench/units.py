"""Coverage of the holdout, of the spread of effects, and of the shrunk effects.

python bench/units.py [holdout] [spread] [--replications 1000]
"""

import argparse
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import print_table

import jaxfcf as fcf
from jaxfcf.arrays.spread import shrunk, spread, unit_effects

UNITS, DATES, SERIES = 50, 40, 30
FACTORS = fcf.PCA(1, constant=True)
MODELS = {
    "": {"augment": False},
    "augmented": {"augment": True},
    "dates absorbed": {"augment": False, "absorb": ["time"]},
}


class World(NamedTuple):
    """Unit i's effect at date t is (1 + spread × shape_i) × (1 + moving × f_t)."""

    spread: float = 0.3
    shape: str = "normal"
    moving: float = 0.0
    persistence: float = 0.0  # of the dose and the errors
    uneven: float = 0.0  # the s.d. of the log of a unit's noise
    ragged: bool = False


SHAPES = {
    "normal": lambda random: random.normal(size=UNITS),
    "exponential": lambda random: random.exponential(size=UNITS) - 1,
    "a tenth apart": lambda random: ((random.random(UNITS) < 0.1) - 0.1) / 0.3,
}
WORLDS = {
    "equal effects": World(0.0),
    "spread below the noise": World(0.1),
    "normal": World(),
    "spread far above the noise": World(1.0),
    "skewed": World(shape="exponential"),
    "skewed, far above the noise": World(1.0, "exponential"),
    "a tenth of units apart": World(shape="a tenth apart"),
    "uneven noise": World(uneven=0.7),
    "persistent errors": World(persistence=0.5),
    "effects that move with the factor": World(moving=0.7),
    "ragged and skewed": World(shape="exponential", ragged=True),
}


def draw(random, world, dates=DATES):
    """y, d and x, and each unit's true effect. The factor moves dose and outcome."""

    def series():
        values = random.normal(size=(UNITS, dates))
        for date in range(1, dates):
            values[:, date] *= (1 - world.persistence**2) ** 0.5
            values[:, date] += world.persistence * values[:, date - 1]
        return values

    f = random.normal(size=dates)
    x = np.outer(f, random.uniform(1, 2, SERIES)) + random.normal(size=(dates, SERIES))
    effects = 1 + world.spread * SHAPES[world.shape](random)
    d = random.normal(1, 0.5, (UNITS, 1)) * f + series()
    noise = 1.5 * np.exp(world.uneven * random.normal(size=(UNITS, 1))) * series()
    y = (
        effects[:, None] * (1 + world.moving * f) * d
        + random.normal(1, 0.5, (UNITS, 1)) * f
        + noise
    )
    if world.ragged:
        y[np.arange(dates) < random.integers(0, dates // 2, (UNITS, 1))] = np.nan
    return y, d, x, effects


def replicated(function, world, replications, dates=DATES):
    """`function` of each sample, stacked, and the true effects."""
    random = np.random.default_rng(0)
    samples = (draw(random, world, dates) for _ in range(replications))
    found = [(jax.device_get(function(*data)), effects) for *data, effects in samples]
    return jax.tree.map(lambda *each: np.stack(each), *found)


def covered(truth, low, high):
    return float(np.mean((low <= truth) & (truth <= high)))


@functools.partial(jax.jit, static_argnames="model")
def by_unit(y, d, x, model):
    fit = fcf.fit(y, d, x, factors=FACTORS, **MODELS[model])
    effects, raw = unit_effects(fit), fit.ame("unit")
    return spread(effects), shrunk(effects), raw.value, raw.interval()


def spread_rows(replications):
    cases = [(name, "") for name in WORLDS]
    cases += [(name, "augmented") for name in ("equal effects", "skewed", "ragged and skewed")]
    for name, model in [*cases, ("skewed", "dates absorbed")]:
        world, function = WORLDS[name], functools.partial(by_unit, model=model)
        (found, each, raw, (low, high)), truth = replicated(function, world, replications)
        yield {
            "true effects": f"{name}, {model}" if model else name,
            "spread": world.spread,
            "raw": float(found.raw.mean()),
            "estimate": float(np.sqrt(np.mean(found.value**2))),
            "covers": covered(world.spread, found.low, found.high),
            "MSE, shrunk over raw": float(
                np.mean((each.value - truth) ** 2) / np.mean((raw - truth) ** 2)
            ),
            "shrunk covers": covered(truth, each.low, each.high),
            "length, shrunk over raw": float(np.mean(each.high - each.low) / np.mean(high - low)),
        }


def choose(fit):
    """One more unit of dose for the better half of the units, and one less for the others."""
    effects = fit.ame("unit").value
    return jnp.where(effects > jnp.median(effects), 1.0, -1.0)


def evaluate(fit, extra):
    return fit.effect(fit.dose + extra[:, None], scope="units"), extra


@jax.jit
def both_gains(y, d, x):
    fit = fcf.fit(y, d, x, factors=FACTORS, augment=False)
    answers = {
        "same dates": evaluate(fit, choose(fit)),
        "holdout": fcf.holdout(choose, evaluate, y, d, x, gap=2, factors=FACTORS, augment=False),
    }
    return {name: (gain.value, gain.interval(), extra) for name, (gain, extra) in answers.items()}


def holdout_rows(replications):
    for name in (
        "equal effects",
        "normal",
        "persistent errors",
        "effects that move with the factor",
    ):
        found, effects = replicated(both_gains, WORLDS[name], replications, 2 * DATES)
        for method in ("same dates", "holdout"):
            value, interval, extra = found[method]
            truth = np.mean(extra * effects, axis=1)
            yield {
                "true effects": name,
                "evaluated on": method,
                "true gain": float(truth.mean()),
                "estimate": float(value.mean()),
                "covers": covered(truth, *interval),
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["holdout", "spread"])
    parser.add_argument("--replications", type=int, default=1000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in arguments.parts:
        rows = {"holdout": holdout_rows, "spread": spread_rows}[part]
        print_table(f"{part}, {arguments.replications} replications", rows(arguments.replications))
