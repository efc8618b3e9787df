"""The augmented estimator and the self-check, against known effects. It makes the tables of
docs/evidence-estimators.md, and needs the real panels in ../shared/data.

    python -m bench.trust [ordinary ragged paper unconfounded placebos common] [--replications N]
"""

import argparse
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfcf as fcf
from jaxfcf.arrays import self_check

from . import field
from .designs import Variation
from .harness import print_table

jax.config.update("jax_enable_x64", True)


@jax.jit
def both_fits(sample):
    """What `estimate` computes for its check, and the augmented effects of a unit and a date."""
    augmented = fcf.fit(*sample, augment=True)
    usable = augmented.observed.any()
    shared = sample._replace(y=jnp.where(augmented.observed | ~usable, sample.y, jnp.nan))
    comparison = self_check.compare_fits(fcf.fit(*shared), augmented)
    return comparison, augmented.ame("unit", at=0), augmented.ame("time", at=0)


@eqx.filter_jit
def draw(design, key):
    return design(key)


def replicate(design, replications, kernel=both_fits):
    def one(number):
        sample, truth = draw(design, jax.random.key(number))
        return jax.device_get((kernel(sample), truth))

    return jax.tree.map(lambda *each: np.stack(each), *map(one, range(replications)))


def covers(estimate, truth):
    low, high = map(np.asarray, estimate.interval())
    return (low <= truth) & (truth <= high)


def accuracy(estimate, truth):
    low, high = map(np.asarray, estimate.interval())
    errors = np.asarray(estimate.value) - truth
    return {
        "bias": f"{errors.mean():.2f}",
        "sd": errors.std(),
        "coverage": f"{covers(estimate, truth).mean():.3f}",
        "radius ÷ ideal": f"{np.mean(high - low) / 2 / (1.96 * errors.std()):.2f}",
    }


def verdicts(comparison):
    found = self_check.findings(comparison)
    disagrees = found.overall | found.path
    return disagrees, disagrees | found.unclear


def ordinary(replications, wrap=lambda design: design):
    for name, design in field.ordinary().items():
        (comparison, *_), truth = replicate(wrap(design), replications)
        disagrees, warns = verdicts(comparison)
        right = covers(comparison.paper, truth)
        yield {
            "design": name,
            "paper: bias": f"{np.mean(comparison.paper.value - truth):.2f}",
            "paper: coverage": f"{right.mean():.3f}",
            "disagrees": f"{disagrees.mean():.3f}",
            "wrong in silence": f"{np.mean(~right & ~warns):.3f}",
            **accuracy(comparison.augmented, truth),
        }


def ragged(replications):
    return ordinary(replications, field.Ragged)


def paper(replications):
    for units, periods in ((10, 50), (50, 50), (50, 100), (100, 50), (100, 100)):
        design = fcf.PaperDesign(units, periods)
        (comparison, _, date), truth = replicate(design, replications)
        unit, own = replicate(fcf.PaperDesign(1, periods, 2 * units), replications, one_series)
        yield {
            "N, T": f"{units}, {periods}",
            "warns": f"{verdicts(comparison)[1].mean():.3f}",
            "sd ÷ paper's": comparison.augmented.value.std() / comparison.paper.value.std(),
            **accuracy(comparison.augmented, truth["overall"]),
            "by date": f"{covers(date, truth['first_date']).mean():.3f}",
            "by unit": f"{unit_coverage(design, replications):.3f}",
            "one series": f"{covers(unit, own['overall']).mean():.3f}",
        }


@jax.jit
def one_series(sample):
    return fcf.fit(*sample, augment=True).ame()


def unit_coverage(design, replications):
    """`PaperDesign` gives no unit's own effect, and `Variation` is the same design with one."""
    variation = Variation(("first_unit",), design.units, design.periods, design.series)
    estimators = {"augmented": fcf.Estimator(augment=True)}
    study = fcf.simulate(variation, replications, estimators=estimators, progress=False)
    return study.summary()["coverage"].item()


def unconfounded(replications):
    for name, design in field.unconfounded().items():
        (comparison, *_), truth = replicate(design, replications)
        disagrees, warns = verdicts(comparison)
        yield {
            "design": name,
            "paper: coverage": f"{covers(comparison.paper, truth).mean():.3f}",
            "disagrees": f"{disagrees.mean():.3f}",
            "cannot tell": f"{np.mean(warns & ~disagrees):.3f}",
        }


def placebos(_):
    """Each country gets the capital of the one that comes k places later, for every k."""
    y, capital, control = field.wide(field.penn(), "id", "year", "log_rgdpo", "log_ck", "log_ngd")
    shifts = range(1, len(y))
    samples = (field.sample_of(y, np.roll(capital, k, 0), control[..., None]) for k in shifts)
    runs = [both_fits(sample)[0] for sample in samples]
    for name in ("paper", "augmented"):
        significant = sum(float(getattr(run, name).pvalue) < 0.05 for run in runs)
        yield {"estimator": name, "significant": f"{significant} of {len(runs)}"}


@jax.jit
def common_slopes(sample):
    return fcf.fit(*sample, augment=True, slopes="common").ame()


def common(replications):
    for units, periods in ((200, 10), (50, 50)):
        for spread in (0, 0.3):
            design = field.Field(units, periods, effect_spread=spread, hidden_shock=1)
            for cells, each in (("all", design), ("ragged", field.Ragged(design))):
                labels = {"N, T": f"{units}, {periods}", "spread": spread, "cells": cells}
                yield labels | accuracy(*replicate(each, replications, common_slopes))


PARTS = {f.__name__: f for f in (ordinary, ragged, paper, unconfounded, placebos, common)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--replications", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fcf.JaxfcfWarning)
    for part in arguments.parts:
        print_table(part, PARTS[part](arguments.replications))
