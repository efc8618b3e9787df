"""Would an estimator work on this panel? Plant a known effect in it, and see."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfcf.arrays import BASELINES, Baseline, Estimator, extract, on_cells
from jaxfcf.core import AbstractFactorSource, Factors, Polynomial, Sample
from jaxfcf.errors import InputError
from jaxfcf.report import Result, array_level, frame_text, paragraphs
from jaxfcf.study.designs import stationary_ar1
from jaxfcf.study.results import Study
from jaxfcf.study.runner import simulate

Cells = Float[np.ndarray, "units periods"]

_LEAST_UNITS, _LEAST_DATES = 5, 5
_FILLING_STEPS = 30
_LIMITS = (
    "The planted effect is 1 for every unit and date, and the confounding follows the main "
    "movements of your own series. Do not trust an estimator on this panel if it fails here.",
    "One that passes may still be wrong. The test cannot show feedback from the outcome to the "
    "treatment, confounders that are a unit's own, errors of measurement, or effects that are "
    "delayed, curved or unequal.",
)


class StressTest(Study):
    """A `Study` that prints its table, and what it cannot show."""

    def __repr__(self) -> str:
        rows = self.summary()
        rows = rows.assign(sd=np.sqrt(rows["variance"]))
        table = rows[["design", "estimator", "bias", "sd", "radius", "coverage", "failed"]]
        count = int((rows["replications"] + rows["failed"]).max())
        title = f"Stress test: {count:,} replications, {100 * self.level:g}% intervals"
        return f"{title}\n{frame_text(table)}\n\n{paragraphs('What this shows', _LIMITS)}"


def stress_test(
    result: Result, replications: int = 500, seed: int = 0, *, progress: bool = True
) -> Study:
    """Each estimator's bias and coverage when an effect of 1 is planted in the result's own data.

    "made-up dose" keeps the outcome, and adds to it a dose that follows its two main movements.
    "made-up outcome" keeps the dose, and builds an outcome that follows its four main movements.
    Both keep the controls, auxiliary series, modifiers, absorbed effects, weights and missing cells
    of the result's `horizon`. A result with several treatments is refused.

    The paper's and the augmented estimator have the result's factors, slopes, selection, variance
    and polynomial. Any other basis becomes linear, and instruments and the jackknife are dropped.

    Examples:
        >>> study = fcf.stress_test(result, replications=20, progress=False)
        >>> study.summary()["design"].unique().tolist()
        ['made-up dose', 'made-up outcome']
    """
    if not isinstance(result, Result):
        raise InputError(f"stress_test takes a result of estimate, not a {type(result).__name__}.")
    setup = result._setup(result.horizon)
    used = np.asarray(setup.fit.observed)
    units, dates = (int(used.any(axis=axis).sum()) for axis in (1, 0))
    if units < _LEAST_UNITS or dates < _LEAST_DATES:
        raise InputError(
            f"A stress test takes its confounders from the movements that units share, so it needs "
            f"at least {_LEAST_UNITS} units and {_LEAST_DATES} dates. This fit has {units} and "
            f"{dates}. Write a design of your own for simulate()."
        )
    sample, rows = on_cells(setup.sample, setup.fit), used.any(axis=1)
    if sample.d.ndim > 2:
        raise InputError(
            "A stress test plants the effect of one treatment, and this result has several. "
            "Estimate each with the others among the controls, and test those results."
        )
    cells = sample._replace(x=None, instrument=None)
    sample = jax.tree.map(lambda array: np.asarray(array)[rows], cells)._replace(x=sample.x)
    with array_level():
        sample, estimators = _with_estimators(sample, setup.estimator)
    study = simulate(
        {"made-up dose": made_up_dose(sample), "made-up outcome": made_up_outcome(sample)},
        replications,
        seed,
        {"own": result.variance},
        estimators=estimators,
        level=result.level,
        progress=progress,
    )
    return StressTest(study._stored, study._samplers, study._machine)


class _Planted(eqx.Module):
    """A made-up series z_it = (loadings_i + spread_i ε_i)′ paths_t + noise × AR(0.5).

    With a made-up dose the sample is (y + z, z), and with a made-up outcome (d + z, d).
    """

    sample: Sample
    paths: Float[np.ndarray, "movements periods"]
    loadings: Float[np.ndarray, "units movements"]
    spread: Float[np.ndarray, "units movements"]
    noise: np.float64
    as_dose: Bool[np.ndarray, ""]  # an array, so that both designs share their programs

    def __call__(self, key: PRNGKeyArray) -> tuple[Sample, Float[Array, ""]]:
        y, d = self.sample[:2]
        first, second = jax.random.split(key)
        loadings = self.loadings + self.spread * jax.random.normal(first, self.loadings.shape)
        own = stationary_ar1(jax.random.normal(second, y.shape[::-1]), 0.5).T
        made_up = loadings @ self.paths + self.noise * own
        y = jnp.where(jnp.isnan(y), jnp.nan, made_up + jnp.where(self.as_dose, y, d))
        d = jnp.where(self.as_dose & ~jnp.isnan(d), made_up, d)
        return self.sample._replace(y=y, d=d), jnp.ones(())


def made_up_dose(sample: Sample) -> _Planted:
    """The dose's own noise, and each of its movements, are as large as the outcome's variation."""
    paths, loadings, variation, _ = _movements(np.asarray(sample.y), 2)
    scale = np.sqrt(np.mean(loadings**2, axis=0, keepdims=True))
    shape = loadings / np.where(scale > 0, scale, 1)
    spread = np.broadcast_to(0.5 * variation * (scale > 0), shape.shape)
    return _Planted(sample, paths, 0.7 * variation * shape, spread, variation, np.asarray(True))


def made_up_outcome(sample: Sample) -> _Planted:
    """The outcome's own noise is twice what the dose has beyond its movements."""
    paths, loadings, variation, rest = _movements(np.where(np.isnan(sample.y), np.nan, sample.d), 4)
    noise = 2 * np.maximum(rest, variation / 100)
    return _Planted(sample, paths, 0.7 * loadings, 0.5 * loadings, noise, np.asarray(False))


def _movements(values: Cells, count: int) -> tuple[np.ndarray, np.ndarray, np.float64, np.float64]:
    """The leading paths and loadings about each unit's mean, padded with zeros to four.

    Then the median unit's standard deviation, with and without them. Holes are filled by EM.
    """
    seen = ~np.isnan(values)
    count = min(count, (min(values.shape) - 1) // 2)
    filled = np.where(seen, values, np.nanmean(values, axis=1, keepdims=True))
    for _ in range(1 if seen.all() else _FILLING_STEPS):
        means = filled.mean(axis=1, keepdims=True)
        paths = np.linalg.svd(filled - means, full_matrices=False)[2][:count]
        loadings = (filled - means) @ paths.T
        filled = np.where(seen, values, means + loadings @ paths)
    variation, rest = (np.nanstd(each, axis=1) for each in (values, values - loadings @ paths))
    if not (moves := variation > 0).any():
        raise InputError("A stress test needs an outcome and a treatment that change over time.")
    scale, padding = np.sqrt(values.shape[1]), 4 - count
    return (
        np.pad(paths * scale, ((0, padding), (0, 0))),
        np.pad(loadings / scale, ((0, 0), (0, padding))),
        np.median(variation[moves]),
        np.median(rest[moves]),
    )


class _Known(AbstractFactorSource):
    """Factors that were extracted once, since x is the same in every replication."""

    factors: Factors

    def extract(self, x: Float[Array, "periods series"], complete: bool) -> Factors:
        return self.factors


def _with_estimators(sample: Sample, own: Estimator) -> tuple[Sample, dict[str, Any]]:
    """Without series to take factors from, the paper's estimator is left out, and so is x."""
    basis = own.basis if isinstance(own.basis, Polynomial) else Polynomial(1)
    found: dict[str, Any] = {name: Baseline(name, basis) for name in BASELINES}
    found.pop("interactive", None)  # its search would take far longer than all the others
    paper, augmented = (
        dataclasses.replace(own, basis=basis, correction=None, augment=augment)
        for augment in (False, own.augment or True)
    )
    if own.has_no_factors and not own.augment:
        return sample._replace(x=None), found | {"no factors": paper}
    extraction = extract(augmented.prepared(sample), augmented)
    if extraction.from_doses:
        return sample._replace(x=None), found | {"augmented": augmented}

    def knowing(estimator: Estimator, factors: Factors) -> Estimator:
        known = _Known(jax.device_get(factors.narrowed(int(factors.rank))))
        return dataclasses.replace(estimator, factors=known)

    found["paper"] = knowing(paper, extract(paper.prepared(sample), paper).factors)
    return sample, found | {"augmented": knowing(augmented, extraction.factors)}
