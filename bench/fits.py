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

import jaxfcf as fcf

from . import peers
from .harness import in_fresh_process, median_seconds, peak_gib, print_table, seconds

jax.config.update("jax_enable_x64", True)

ROLES = {"unit": "sector", "time": "year", "outcome": "log_wage_ratio", "treatment": "input_skill"}


def load(path):
    """y, d, x and the controls with an intercept, and the controls' names."""
    table = pd.read_csv(path).pivot(index=ROLES["unit"], columns=ROLES["time"])
    names = [name for name in table.columns.levels[0] if name not in ROLES.values()]
    y, d, *others = (table[n].to_numpy() for n in (ROLES["outcome"], ROLES["treatment"], *names))
    controls = np.stack([*others, np.ones_like(y)], axis=2)
    return (y, d, np.concatenate(others).T.copy(), controls), names


def fit_with_errors(*sample, **options):
    """What the peers compute: the overall effect and three variances, and the first date's."""
    fit = fcf.fit(*sample, **options)
    overall = [fit.ame(variance=v) for v in (fcf.HC(), fcf.HAC("qs"), fcf.HAC("parzen"))]
    first = fit.ame("time", fcf.HC(), at=0)
    return jax.block_until_ready((*overall, first))


def compare_speed(path):
    (y, d, x, controls), _ = load(path)
    theirs = (y, d, x.T.copy(), controls.swapaxes(1, 2).copy())
    actions = {"jaxfcf": functools.partial(fit_with_errors, y, d, x, controls)}
    for name, make in peers.ESTIMATORS.items():
        actions[name] = functools.partial(make(y.shape[1], 1), *theirs)
        np.testing.assert_allclose(actions[name]()[0], actions["jaxfcf"]()[0].value, rtol=1e-6)
    times = {name: median_seconds(action, 21) for name, action in actions.items()}
    rows = [
        {"fit": name, "ms": 1000 * took, "speed ÷ statsmodels'": times["statsmodels"] / took}
        for name, took in times.items()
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
    for part in (compare_memory, compare_speed, compare_starts):
        part(sys.argv[1])
