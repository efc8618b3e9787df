"""The figures of docs/speed.md, each a ratio to NumPy or to an import in the same run.

    python -m bench.speed [--short] [ROW ...]

With no row named it runs the headline ones. `direct` and `first` read ../shared/data.
"""

import argparse
import contextlib
import functools
import importlib.metadata
import itertools
import os
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np

from . import contest, peers
from .harness import (
    PEER_SETTINGS,
    WARM,
    environment,
    in_fresh_process,
    median_seconds,
    print_table,
    processes,
    seconds,
)
from .studies import CELLS, REPLICATIONS, Contender, Peer, cores, run_contest, run_jaxfcf

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
CELL = CELLS[2]
PANELS = 400
CONTESTS = {"augmented": REPLICATIONS, "common": REPLICATIONS, "six": REPLICATIONS, "ragged": 1200}

FIRST_FIT = f"""
import jaxfcf as fcf
result = fcf.estimate(
    {str(DATA / "cigar.csv")!r}, outcome="log(sales)",
    treatment="log(price / cpi)", unit="state", time="year",
    controls=["log(ndi / cpi)", "log(pimin / cpi)"],
)
print(result.summary(), result.ame("unit"), result.ame("time"), result.curve())
print(result.effect("d + 0.1"), result.diagnostics())
"""


def label(cell):
    return ", ".join(map(str, cell))


def whole_processes(*programs, **variables):
    """The time until all of these Python programs, started together, have ended."""

    def run():
        settings = {"cwd": ROOT, "env": os.environ | variables, "stdout": subprocess.DEVNULL}
        running = [
            subprocess.Popen([sys.executable, "-Wignore", "-c", each], **settings)
            for each in programs
        ]
        assert not any(process.wait() for process in running)

    return seconds(run)


def in_turn(rounds, *timers):
    """Each timer's times. They take turns, so that a drift in the machine's speed hits all."""
    return np.array([[timer() for timer in timers] for _ in range(rounds)]).T


def row(task, measure, values):
    """The median of the rounds, and their range."""
    extremes = f"{min(values):.3g} to {max(values):.3g}" if len(values) > 1 else ""
    return {"task": task, "measure": measure, "median": np.median(values), "range": extremes}


def warm(task, ours, theirs, replications, rounds):
    with contextlib.ExitStack() as stack:
        own, peer = Contender(ours, stack, replications), Peer(theirs, stack)
        rates = in_turn(rounds + 1, own.rate, peer.rate)
    yield row(task, "warm speed ÷ the peer's", rates[0] / rates[1])
    yield row(task, "thousand replications a second", rates[0] / 1000)
    yield row(task, "peak GiB", [own.memory])


def cold(task, ours, theirs, replications, rounds):
    """`ours` and `theirs` are calls in bench, up to their replications and their seed."""
    study = f"from bench import studies; studies.{ours}, {replications}).summary()"
    shares = [
        f"from bench import contest, peers; {theirs}, {replications // cores()}, {seed})"
        for seed in range(cores())
    ]
    own, peer = in_turn(
        rounds, lambda: whole_processes(study), lambda: whole_processes(*shares, **PEER_SETTINGS)
    )
    yield row(task, "cold time ÷ NumPy's", own / peer)
    yield row(task, "cold seconds", own)


def warm_contest(case, rounds):
    ours, theirs = (functools.partial(each, case) for each in (run_contest, contest.study))
    return warm(case, ours, theirs, CONTESTS[case], rounds)


def cold_contest(case, rounds):
    calls = (f"run_contest({case!r}", f"contest.study({case!r}")
    return cold(case, *calls, CONTESTS[case], rounds)


def warm_cells(rounds, cells=CELLS, peer="numpy", untuned=False):
    ratios = []
    for cell in cells:
        ours = functools.partial(run_jaxfcf, cell, untuned=untuned)
        theirs = functools.partial(peers.study, peer, cell)
        task = f"{label(cell)}{' in plain jax.random' * untuned}, beside {peer}"
        rows = list(warm(task, ours, theirs, REPLICATIONS, rounds))
        ratios.append(rows[0]["median"])
        yield from rows
    yield row("these cells", "geometric mean", [statistics.geometric_mean(ratios)])


def cold_cells(rounds):
    for cell in CELLS[2:]:
        calls = (f"run_jaxfcf({cell}", f"peers.study('numpy', {cell}")
        yield from cold(label(cell), *calls, REPLICATIONS, rounds)


def first_fit(rounds):
    programs = (FIRST_FIT, "import jax, pandas")
    timers = (functools.partial(whole_processes, each) for each in programs)
    own, imports = in_turn(rounds + 1, *timers)
    yield row("a first fit and six questions", "time ÷ importing JAX and pandas", own / imports)


def _direct_times():
    from . import fits

    return fits.warm_times(DATA / "skill_bias.csv", ["jaxfcf", "batched NumPy"])


def direct_fit(_):
    with environment(WARM):
        own, peer = in_fresh_process(_direct_times).values()
    yield row("a warm direct fit of skill_bias.csv", "time ÷ batched NumPy's", own / peer)


@functools.cache
def given_panels():
    rng = np.random.default_rng(0)
    return [peers.draw(rng, *CELL) for _ in range(PANELS)]


def numpy_share(share, shares):
    estimate = peers.overall_estimator(CELL[1], CELL[3])
    return [estimate(*panel) for panel in given_panels()[share::shares]]


def batches(rounds):
    import jax

    import jaxfcf as fcf

    jax.config.update("jax_enable_x64", True)
    y, d, x, controls = map(np.stack, zip(*given_panels(), strict=True))
    arrays = (y, d, x.swapaxes(1, 2).copy(), controls.swapaxes(2, 3).copy())
    on_device, basis = jax.device_put(arrays), fcf.Polynomial(CELL[3])

    def answer(fit):
        estimate = fit.ame(variance=fcf.HAC("qs"))
        return estimate.value, estimate.se

    vmapped = jax.jit(jax.vmap(lambda *panel: answer(fcf.fit(*panel, basis=basis))))
    contenders = {
        "map_fits": lambda: fcf.map_fits(answer, *arrays, basis=basis, progress=False),
        "jit(vmap(fit))": lambda: jax.block_until_ready(vmapped(*on_device)),
    }
    for contender in contenders.values():
        np.testing.assert_allclose(np.transpose(contender()), numpy_share(0, 1), rtol=1e-8)
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(processes(1)) for _ in range(cores())]

        def loop():
            for job in [pool.submit(numpy_share, k, len(pools)) for k, pool in enumerate(pools)]:
                job.result()

        with environment(PEER_SETTINGS):
            loop()
        timers = (functools.partial(seconds, each) for each in (loop, *contenders.values()))
        peer, *own = in_turn(3 * rounds, *timers)
    for name, times in zip(contenders, own, strict=True):
        yield row(f"{PANELS} given panels by {name}", "speed ÷ NumPy's", peer / times)


def gradients(rounds):
    import jax

    import jaxfcf as fcf

    jax.config.update("jax_enable_x64", True)
    for cell in CELLS[1:]:
        y, d, x, controls = peers.draw(np.random.default_rng(0), *cell)
        panel = jax.device_put((y, d, x.T, controls.swapaxes(1, 2)))
        for name, factors in {"rank fixed": fcf.PCA(2), "rank chosen": fcf.PCA()}.items():

            def effect(panel, basis=fcf.Polynomial(cell[3]), factors=factors):  # noqa: B008
                return fcf.fit(*panel, basis=basis, factors=factors).ame().value

            def timer(program, panel=panel):
                return lambda: median_seconds(lambda: jax.block_until_ready(program(panel)), 9)

            value, gradient = in_turn(
                rounds, timer(jax.jit(effect)), timer(jax.jit(jax.grad(effect)))
            )
            yield row(f"{label(cell)}, {name}", "gradient's time ÷ value's", gradient / value)


HEADLINES = {
    **{f"warm-{case}": functools.partial(warm_contest, case) for case in CONTESTS},
    **{f"cold-{case}": functools.partial(cold_contest, case) for case in CONTESTS},
    "warm-paper": warm_cells,
    "batches": batches,
    "direct": direct_fit,
    "first": first_fit,
}
ROWS = HEADLINES | {
    "cold-paper": cold_cells,
    "untuned": functools.partial(warm_cells, cells=CELLS[1:3], untuned=True),
    "statsmodels": functools.partial(warm_cells, cells=CELLS[1:3], peer="statsmodels"),
    "gradient": gradients,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--short", action="store_true", help="one cold round and two warm ones")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.rows if name not in ROWS]:
        parser.error(f"{', '.join(unknown)}: choose among {', '.join(ROWS)}")
    parts = (ROWS[name](1 if arguments.short else 3) for name in arguments.rows or HEADLINES)
    title = f"JAX {importlib.metadata.version('jax')}, {cores()} cores"
    print_table(title, itertools.chain.from_iterable(parts))
