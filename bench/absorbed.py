"""A regression with effects for each region and date, beside pyfixest: time, memory and growth.

    python -m bench.absorbed [--units 3000] [--repeats 5]

Both start from the same pandas table and end with the clustered standard error. Each size runs in a
fresh process, and times are medians of warm calls.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from bench.harness import in_fresh_process, median_seconds, peak_gib, print_table

DATES, REGIONS = 40, 50


def table(units, missing):
    random, (unit, date) = np.random.default_rng(0), np.indices((units, DATES)).reshape(2, -1)
    region = unit % REGIONS
    shock = random.normal(size=(REGIONS, DATES))[region, date]
    d, u = random.normal(size=(2, len(unit))) + shock
    y = 0.5 * d + random.normal(size=units)[unit] + u
    rows = pd.DataFrame({"id": unit, "year": 1980 + date, "region": region, "y": y, "d": d})
    return rows[random.random(len(rows)) >= missing]


def ours(data):
    import jaxfcf as fcf

    result = fcf.estimate(
        data,
        outcome="y",
        treatment="d",
        unit="id",
        time="year",
        absorb=[("region", "year")],
        slopes="common",
        factors=fcf.PCA(0, constant=True),
        augment=False,
    )
    return result.ame(variance=fcf.Clustered()).loc[0, ["estimate", "std_error"]].tolist()


def theirs(data):
    import pyfixest

    fit = pyfixest.feols("y ~ d | id + region^year", data, vcov={"CRV1": "id"})
    return [fit.coef().item(), fit.se().item()]


def measure(fit, units, missing, repeats):
    """The warm time, the process's peak memory, and the estimate with its standard error."""
    warnings.simplefilter("ignore")
    data = table(units, missing)
    for _ in range(repeats):  # jaxfcf compiles a program once it has been run a few times
        answer = fit(data)
    return median_seconds(lambda: fit(data), repeats), peak_gib(), answer


def rows(units, repeats):
    for missing in (0, 0.1):
        times = []
        for size in (units, 10 * units):
            (time, memory, answer), (peer_time, peer_memory, peer_answer) = (
                in_fresh_process(measure, fit, size, missing, repeats) for fit in (ours, theirs)
            )
            np.testing.assert_allclose(answer[0], peer_answer[0], rtol=1e-6)
            np.testing.assert_allclose(answer[1], peer_answer[1], rtol=0.02)
            times.append(time)
            yield {
                "units": f"{size:,}",
                "cells missing": f"{missing:.0%}",
                "seconds": time,
                "pyfixest": peer_time,
                "ratio": time / peer_time,
                "growth": time / times[0],
                "GiB": memory,
                "pyfixest GiB": peer_memory,
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--units", type=int, default=3000)
    parser.add_argument("--repeats", type=int, default=5)
    flags = parser.parse_args()
    title = f"{DATES} dates, with {REGIONS} regions by date absorbed"
    print_table(title, rows(flags.units, flags.repeats))
