"""How often the augmented fit is wrong in silence, how often a sound one is warned of, and how
often the named remedy covers. It makes the checks' tables in docs/evidence-estimators.md.

    python -m bench.robustness [PART ...] [--replications N]
"""

import argparse
import functools

import equinox as eqx
import jax
import numpy as np

import jaxfcf as fcf
from jaxfcf.arrays import robustness
from jaxfcf.arrays.self_check import radius_of
from jaxfcf.checks.neighbours import Neighbourhood, written_out
from jaxfcf.core.augment import ResidualFactors
from jaxfcf.notices import collected
from jaxfcf.report import dynamics

from . import field, flaws
from .harness import print_table

jax.config.update("jax_enable_x64", True)

SOUND = {
    "plain": flaws.plain,
    "persistent dose and errors": flaws.long_memory,
    "spatial correlation": flaws.spatial,
    "unit trends": flaws.unit_trends,
    "a dose that is mostly zero": flaws.mostly_zero,
    "500 units and 16 dates": flaws.short_and_wide,
    "a shock that is weak in the outcome": functools.partial(
        flaws.lone_shock, in_dose=1, in_outcome=0.25
    ),
}
FLAWED = {
    "feedback": flaws.feedback,
    "curvature": flaws.curvature,
    "a shock that is weak in the dose": functools.partial(
        flaws.lone_shock, in_dose=0.1, in_outcome=1
    ),
    "growing staggered effects": functools.partial(flaws.staggered, growth=10),
    "by date: the dose carries the movement": functools.partial(flaws.moving_effect, in_dose=True),
    "by date: the outcome carries it": functools.partial(flaws.moving_effect, in_dose=False),
    "regional shocks": flaws.regional,
}


def draws(design, replications):
    return (design(np.random.default_rng(number)) for number in range(replications))


def covers(estimate, truth):
    low, high = estimate.interval()
    return (low <= truth) & (truth <= high)


def shares(names, outcomes):
    found = dict(zip(names, np.mean(outcomes, axis=0), strict=True))
    return {name: f"{share:.3f}" for name, share in found.items()} | {"samples": len(outcomes)}


@eqx.filter_jit
def fitted(sample, estimator):
    model = {"absorb": sample.absorb, "slopes": estimator.slopes, "augment": estimator.augment}
    return fcf.fit(*sample[:4], **model, correction=estimator.correction)


@eqx.filter_jit
def checked(sample, estimator, lags):
    """What the checks of `estimate` read from a fit."""
    fit = fitted(sample, estimator)
    estimates = [fit.ame(), *([fit.coefficient(lags)] if lags else [])]
    return written_out(fit.model), [e.without_scores() for e in (fit.ame("time"), *estimates)]


def verdicts(draw, slopes="unit"):
    """Whether the fit misses, a neighbour moves it, the test by date warns, and the dose switches.

    A path counts as missed if over a fifth of its intervals miss.
    """
    estimator = fcf.Estimator(augment=True, slopes=slopes)
    written, (by_date, *overall) = jax.device_get(
        checked(draw.sample, estimator, draw.outcome_lags)
    )
    around = Neighbourhood(
        written, robustness.settings_of(draw.sample, estimator, draw.outcome_lags)
    )
    own, radii = np.array([(each.value, radius_of(each)) for each in overall]).T
    moved = any(row.moves for row in robustness.judged(around.moves(), own, radii))
    misses = not covers(overall[-1], draw.lag_sum if draw.outcome_lags else draw.effect)
    if draw.path is not None and draw.path.ndim == 1:
        misses = np.mean(covers(by_date, draw.path)) < 0.8
    return misses, moved, robustness.is_missed(around.movement(0), by_date.se), around.switches


def warned(name, samples, slopes="unit"):
    found = np.array([verdicts(draw, slopes) for draw in samples])
    silent = found[:, 0] & ~found[:, 1:].any(axis=1)
    names = "misses", "a neighbour moves it", "warned by date", "misses in silence"
    return {"design": name} | shares(names, np.c_[found[:, :3], silent])


def flawed(replications):
    for name, design in FLAWED.items():
        yield warned(name, draws(design, replications))


def sound(replications):
    for name, design in SOUND.items():
        yield warned(name, draws(design, replications))


def in_field(replications):
    for name, design in field.ordinary().items():
        draw = eqx.filter_jit(design)
        samples = (jax.device_get(draw(jax.random.key(number))) for number in range(replications))
        yield warned(name, (flaws.Draw(*each) for each in samples))


def remedies(replications):
    """The effect under feedback, by residual factors and the jackknife."""
    estimator = fcf.Estimator(augment=ResidualFactors(), correction="halves")

    def outcome(draw):
        estimate = fitted(draw.sample, estimator).ame()
        return estimate.value - draw.effect, covers(estimate, draw.effect)

    outcomes = list(map(outcome, draws(flaws.feedback, replications)))
    yield {"design": "feedback"} | shares(("bias", "coverage"), outcomes)


def events(replications):
    """Dummies for the first 3 treated dates, the next 6, and the rest, weighted by their cells."""
    estimator = fcf.Estimator(augment=ResidualFactors(), slopes="common")

    def outcome(draw):
        dummies = np.digitize(draw.path, [1, 4, 10])[:, :, None] == np.arange(1, 4)
        effects = fitted(draw.sample._replace(d=1.0 * dummies), estimator).ame()
        weights = dummies.sum(axis=(0, 1)) / dummies.sum()
        estimate = mean_of(effects, weights)
        return estimate.value - draw.effect, covers(estimate, draw.effect)

    mean_of = jax.jit(lambda effects, weights: fcf.delta(lambda each: each @ weights, effects))
    for name, growth in (("staggered, flat", 1), ("staggered, growing", 10)):
        outcomes = list(
            map(outcome, draws(lambda r, g=growth: flaws.staggered(r, g), replications))
        )
        yield {"design": name} | shares(("bias", "coverage"), outcomes)


def long_runs(replications):
    """By residual factors and the jackknife. An end that is missing is unbounded, so it covers."""
    for name, design, slopes, absorb in (
        ("partial adjustment", flaws.partial_adjustment, "unit", None),
        ("democracy", flaws.democracy, "common", ["time"]),
    ):
        estimator = fcf.Estimator(augment=ResidualFactors(), correction="halves", slopes=slopes)
        outcomes = []
        for draw in draws(design, replications):
            fit = fitted(draw.sample._replace(absorb=absorb), estimator)
            lags = dynamics.Lags({k: {1: 1} for k in draw.outcome_lags}, {})
            low, high = dynamics.long_run(fit, {}, 0.95, lags, estimator).numbers[-2:]
            persistence = fit.coefficient(draw.outcome_lags)
            truth = draw.effect / (1 - draw.lag_sum)
            right = covers(fit.ame(), draw.effect), covers(persistence, draw.lag_sum)
            outcomes.append((*right, not (truth < low or truth > high), np.isnan(low + high)))
        names = "effect covered", "lags' sum covered", "long run covered", "unbounded"
        yield {"design": name} | shares(names, outcomes)


def unequal(replications):
    yield warned("unequal common slopes", draws(flaws.unequal_slopes, replications), "common")


def planted(replications):
    yield warned("democracy: the lags' sum", draws(flaws.democracy, replications), "common")


PARTS = {
    f.__name__: f for f in (flawed, unequal, planted, sound, in_field, remedies, events, long_runs)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--replications", type=int, default=500)
    arguments = parser.parse_args()
    with collected():
        for part in arguments.parts:
            print_table(part, PARTS[part](arguments.replications))
