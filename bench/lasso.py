"""Coverage of 95% intervals after the lasso: 200 controls, 5 of them active, 100 dates.

python bench/lasso.py [--replications 2000]
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfcf as fcf

PERIODS, SERIES, CONTROLS, ACTIVE = 100, 100, 200, 5
TRUTH = 0.5

# Units, the active controls' coefficients in y and in d, and the correlation of neighbours.
DESIGNS = {
    "one series": (1, 1.0, 0.5, 0.5),
    "panel of 5": (5, 1.0, 0.5, 0.5),
    "one series, weak in y": (1, 0.2, 0.5, 0.5),
    "one series, independent controls": (1, 1.0, 0.5, 0.0),
    "one series, independent, weak in y": (1, 0.2, 0.5, 0.0),
}


def draw(key, units, in_outcome, in_treatment, correlation):
    """The paper's model with two factors, and controls that move both y and d."""
    keys = jax.random.split(key, 6)
    f = 0.5 + jax.random.normal(keys[0], (PERIODS, 2))
    loadings = jax.random.uniform(keys[1], (2, SERIES), minval=-1)
    x = f @ loadings + jax.random.normal(keys[2], (PERIODS, SERIES))
    distance = np.abs(np.subtract.outer(np.arange(CONTROLS), np.arange(CONTROLS)))
    mixing = np.linalg.cholesky(correlation**distance).T
    controls = jax.random.normal(keys[3], (units, PERIODS, CONTROLS), jnp.float32) @ mixing
    active = controls[:, :, :ACTIVE].sum(axis=2)
    d = f[:, 0] + in_treatment * active + jax.random.normal(keys[4], (units, PERIODS))
    y = f.sum(axis=1) * (0.5 + TRUTH * d) + in_outcome * active
    return y + jax.random.normal(keys[5], (units, PERIODS)), d, x, controls


@functools.partial(jax.jit, static_argnames=("units", "correlation"))
def replicate(keys, units, in_outcome, in_treatment, correlation):
    def one(key):
        y, d, x, controls = draw(key, units, in_outcome, in_treatment, correlation)
        lasso = fcf.fit(y, d, x, controls, factors=fcf.PCA(2), selection=fcf.Lasso())
        oracle = fcf.fit(y, d, x, controls[:, :, :ACTIVE], factors=fcf.PCA(2))
        estimate, selected = lasso.ame(), lasso.model.selected

        def covers(estimate):
            low, high = estimate.interval(0.95)
            return (low <= TRUTH) & (high >= TRUTH)

        return {
            "coverage": covers(estimate),
            "oracle's coverage": covers(oracle.ame()),
            "bias": estimate.value - TRUTH,
            "controls kept": selected.active.sum() / units,
            "active kept": (selected.active & (selected.index < ACTIVE)).sum() / units,
            "units failed": jnp.mean(lasso.status != 0),
        }

    return jax.lax.map(one, keys)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    keys = jax.random.split(jax.random.key(0), parser.parse_args().replications)
    for name, design in DESIGNS.items():
        results = replicate(keys, *design)
        figures = ", ".join(f"{what} {np.nanmean(each):.3f}" for what, each in results.items())
        print(f"{name}: {figures}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
