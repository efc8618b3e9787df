"""Ordinary programs that the release c3c7f71 was the first to run, or to record."""

import importlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfcf as fcf

from .programs import DIAGNOSTICS, PERIODS, ROLES, UNITS, arrays, numbers, table

BASELINES = ["two_way", "mean_group", "cce_mean_group", "cce_pooled"]
HALVES = np.arange(UNITS) % 2


def ragged():
    """Two units start late, one ends early, and a few cells are missing here and there."""
    y, d, x, controls, s = (array.copy() for array in arrays())
    y[0, :6] = y[1, :3] = y[2, -5:] = d[3, 10] = controls[4, 20, 1] = x[7, 2] = x[15, 9] = np.nan
    return y, d, x, controls, s


def _answers(fit):
    return {
        "rank": int(fit.rank),
        "status": np.asarray(fit.status).tolist(),
        "overall": numbers(fit.ame()),
        "by unit": numbers(fit.ame("unit")),
    }


def documented_imports():
    from jaxfcf.core import diagnostics

    modules = [diagnostics, fcf.diagnostics, importlib.import_module("jaxfcf.core.diagnostics")]
    return {name: [callable(getattr(each, name)) for each in modules] for name in DIAGNOSTICS}


def ragged_fit():
    fit = fcf.fit(*ragged()[:4], factors=fcf.PCA(2), augment=False)
    return _answers(fit) | {
        "by date": numbers(fit.ame("time")),
        "qs": numbers(fit.ame(variance=fcf.HAC("qs"))),
    }


def instrumented_fit():
    y, d, x, controls, s = arrays()
    fit = fcf.fit(y, d, x, controls, np.stack([s, s**3], axis=2), factors=fcf.PCA(2), augment=False)
    return _answers(fit) | {"first stage": np.asarray(fit.first_stage).tolist()}


def augmented_fits():
    return {
        "balanced": _answers(fcf.fit(*arrays()[:4], augment=True)),
        "ragged": _answers(fcf.fit(*ragged()[:4], augment=True)),
        "instrumented": _answers(fcf.fit(*arrays(), augment=True)),
        "common slopes": _answers(fcf.fit(*ragged()[:4], augment=True, slopes="common")),
    }


def groups_and_functions():
    fit = fcf.fit(*arrays()[:4], augment=True)
    rise = fit.effect(fit.dose + 1)
    return {
        "groups": numbers(fit.ame(HALVES)),
        "clusters": numbers(fit.ame(cluster=np.arange(UNITS) % 6)),
        "late dates": numbers(fit.ame(where=np.arange(PERIODS) >= 12)),
        "delta": numbers(fcf.delta(lambda a, b: jnp.exp(a) - b / 2, rise, fit.ame())),
    }


def grouped_frames():
    data = table().assign(odd=lambda rows: rows["id"] % 2 == 1)
    result = fcf.estimate(data, **ROLES, augment=True)
    frames = {
        "groups": result.ame("odd"),
        "contrast": result.ame("odd", contrast="reference"),
        "test": result.ame("odd", contrast="equal"),
        "coefficients": result.coefficients(),
    }
    return {name: frame.to_dict("list") for name, frame in frames.items()}


def baselines():
    sample = fcf.Sample(*ragged()[:4])
    return {name: numbers(fcf.Baseline(name)(sample)) for name in BASELINES}


class KinkAt(fcf.AbstractPlacedBasis):
    kink: jax.Array

    def terms(self, dose):
        return jnp.stack([dose, jnp.maximum(dose - self.kink, 0)])


class KinkAtMean(fcf.AbstractBasis):
    def place(self, dose, observed):
        return KinkAt(jnp.mean(dose, where=observed))


class Median(fcf.AbstractFactorSource):
    def extract(self, x, complete):
        return fcf.Observed(constant=True).extract(jnp.median(x, 1, keepdims=True), complete)


class Blocks(fcf.AbstractVariance):
    count: int = eqx.field(default=6, static=True)

    def project(self, time):
        place = jnp.cumsum(time.observed, axis=1) - 1
        block = place * self.count // (place[:, -1:] + 1)
        sums = jnp.stack([(time.scores * (block == b)).sum(1) for b in range(self.count)], axis=1)
        return sums, jnp.full_like(sums[:1], self.count / (self.count - 1))

    def degrees_of_freedom(self, time):
        return self.count - 1


def users_own_settings():
    fit = fcf.fit(*arrays()[:3], basis=KinkAtMean(), factors=Median(), augment=False)
    return {"overall": numbers(fit.ame(variance=Blocks()))}


def several_estimators(replications, checkpoint):
    """The study that c3c7f71.npz holds, to 6 replications."""
    estimators = ["paper", "augmented", "two_way"]
    options = {"seed": 11, "estimators": estimators, "checkpoint": checkpoint}
    return fcf.simulate(fcf.PaperDesign(6, 24), replications, **options)


PROGRAMS = (
    documented_imports,
    ragged_fit,
    instrumented_fit,
    augmented_fits,
    groups_and_functions,
    grouped_frames,
    baselines,
    users_own_settings,
)
