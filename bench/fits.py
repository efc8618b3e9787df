"""Single fits: speed beside NumPy and statsmodels, a cold start, and peak memory.

python -m bench.fits path/to/skill_bias.csv
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.sandwich_covariance import S_hac_simple
from threadpoolctl import threadpool_limits

import jaxfcf as fcf

from . import peers
from .harness import WARM, in_fresh_process, median_seconds, peak_gib, print_table, seconds

jax.config.update("jax_enable_x64", True)

ROLES = {"unit": "sector", "time": "year", "outcome": "log_wage_ratio", "treatment": "input_skill"}


def load(path):
    """y, d, x and the controls with an intercept, and the controls' names."""
    table = pd.read_csv(path).pivot(index=ROLES["unit"], columns=ROLES["time"])
    names = [name for name in table.columns.levels[0] if name not in ROLES.values()]
    y, d, *others = (table[n].to_numpy() for n in (ROLES["outcome"], ROLES["treatment"], *names))
    controls = np.stack([*others, np.ones_like(y)], axis=2)
    return (y, d, np.concatenate(others).T.copy(), controls), names


def with_jaxfcf(y, d, x, controls, factors=None):
    """The effect and its QS standard error, overall and by unit. The peers compute the same."""
    fit = fcf.fit(y, d, x, controls, factors=factors or fcf.PCA())
    overall, by_unit = fit.ame(None, fcf.HAC("qs")), fit.ame("unit", fcf.HAC("qs"))
    return jax.block_until_ready((overall.value, overall.se, by_unit.value, by_unit.se))


def linear_effects(cells, variances, long_run):
    by_unit, by_date = cells.mean(axis=1), cells.mean(axis=0)
    variance = long_run(by_date - by_date.mean()) + by_unit.var() / len(by_unit)
    return by_unit.mean(), np.sqrt(variance), by_unit, np.sqrt(variances)


def with_statsmodels(y, d, x, controls):
    periods = len(x)
    weights, f = peers.lag_weights(periods)[1], peers.statsmodels_factors(x.T).T

    def long_run(scores):
        return S_hac_simple(scores, periods - 1, lambda _: weights).item() / periods**2

    cells, variances = [], []
    for outcome, dose, own in zip(y, d, controls, strict=True):
        w = np.column_stack([dose[:, None] * f, f, own])
        result = OLS(outcome, w).fit()
        effects = f @ result.params[: f.shape[1]]
        direction = result.normalized_cov_params[:, : f.shape[1]] @ f.sum(axis=0)
        cells.append(effects)
        variances.append(long_run(w @ direction * result.resid + effects - effects.mean()))
    return linear_effects(np.array(cells), np.array(variances), long_run)


def with_numpy(y, d, x, controls):
    """Normal equations: quick, but they lose the digits that J = 3 needs on these data."""
    periods, f = len(x), peers.leading_factors(x.T)
    kernel, rank = toeplitz(peers.lag_weights(periods)[1]) / periods**2, len(f)

    def long_run(scores):
        return np.sum(scores @ kernel * scores, axis=-1)

    columns = peers.design_matrices(f, d, controls.swapaxes(1, 2), 1, y)
    w = columns[:, :-1]
    moments = w @ columns.swapaxes(1, 2)
    sides = np.stack([moments[:, :, -1], np.zeros(w.shape[:2])], axis=2)
    sides[:, rank : 2 * rank, 1] = f.sum(axis=1)
    solved = np.linalg.solve(moments[:, :, :-1], sides).swapaxes(1, 2)
    fitted, influence = (solved @ w).swapaxes(0, 1)
    cells = solved[:, 0, rank : 2 * rank] @ f
    scores = influence * (y - fitted) + cells - cells.mean(axis=1, keepdims=True)
    return linear_effects(cells, long_run(scores), long_run)


def warm_times(path, names=None):
    """Each contender's seconds, round by round."""
    sample, _ = load(path)
    whole = jax.jit(functools.partial(with_jaxfcf, factors=fcf.PCA(1)))
    contenders = {
        "statsmodels loop": with_statsmodels,
        "batched NumPy": with_numpy,
        "jaxfcf": with_jaxfcf,
        "jaxfcf under one jit, rank fixed": lambda *sample: jax.block_until_ready(whole(*sample)),
    }
    contenders = {name: contenders[name] for name in names or contenders}
    expected = np.hstack(with_jaxfcf(*sample))
    for contender in contenders.values():
        np.testing.assert_allclose(np.hstack(contender(*sample)), expected, rtol=1e-4)
    # In turn, so that a drift in the machine's speed hits all. On matrices this small more BLAS
    # threads only slow NumPy, and they spin on into the next contender's turn.
    with threadpool_limits(1):
        rounds = [
            [median_seconds(functools.partial(each, *sample), 9) for each in contenders.values()]
            for _ in range(15)
        ]
    return dict(zip(contenders, np.array(rounds).T, strict=True))


def compare_speed(path):
    times = warm_times(path)
    loop = times["statsmodels loop"]
    rows = [
        {"fit": name, "ms": 1000 * np.median(t), "speed ÷ the loop's": np.median(loop / t)}
        for name, t in times.items()
    ]
    print_table("A warm fit with standard errors", rows)


def compare_starts(path):
    command = [sys.executable, "-m", "jaxfcf", "fit", path]
    command += [f"--{role}={name}" for role, name in ROLES.items()]
    command += [f"--control={name}" for name in load(path)[1]]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAXFCF_CACHE": cache}

        def took(words):
            return seconds(
                lambda: subprocess.run(words, env=environment, check=True, capture_output=True)
            )

        row = {"first fit": took(command), "second fit": took(command)}
        row["--help"] = took([*command[:3], "--help"])
    print_table("The command line, in seconds", [row])


def curve_memory(path, doses):
    sample, _ = load(path)
    fit = fcf.fit(*sample, basis=fcf.Polynomial(3))
    grid = np.linspace(*np.quantile(sample[1], [0.05, 0.95]), doses)
    took = median_seconds(lambda: jax.block_until_ready(fit.curve(grid)), 1)
    return {"case": f"curve at {doses:,} doses, J = 3", "warm, s": took, "peak GiB": peak_gib()}


def large_fit(units, periods, series):
    y, d, x, controls = peers.draw(np.random.default_rng(0), units, periods, series, 2)

    def everything():
        fit = fcf.fit(y, d, x.T, controls.swapaxes(1, 2), basis=fcf.Polynomial(2))
        estimates = [
            fit.ame(by, v) for by in (None, "unit", "time") for v in (fcf.EWC(), fcf.HAC())
        ]
        assert abs(estimates[0].value - 2) < 4 * estimates[0].se
        jax.block_until_ready(estimates)

    case = f"N = {units:,}, T = {periods:,}, L = {series:,}, J = 2"
    return {"case": case, "warm, s": median_seconds(everything, 1), "peak GiB": peak_gib()}


def compare_memory(path):
    rows = [in_fresh_process(curve_memory, path, doses) for doses in (10, 1000)]
    sizes = [(2000, 200, 4000), (20000, 200, 40000), (1, 100000, 100)]
    print_table(
        "Peak memory of the process", rows + [in_fresh_process(large_fit, *s) for s in sizes]
    )


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_file():
        sys.exit(__doc__)
    compare_starts(sys.argv[1])
    os.environ |= WARM
    compare_memory(sys.argv[1])
    compare_speed(sys.argv[1])
