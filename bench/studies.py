"""How studies scale, the paper's tables from a cold start, and what float32 changes.

    python -m bench.studies [scaling] [tables] [float32]

It runs on JAX's default device, so on a GPU too. With no argument it runs every part but `tables`,
which takes much longer.
"""

import sys

from . import peers
from .harness import (
    PEER_SETTINGS,
    environment,
    in_fresh_process,
    peak_gib,
    print_table,
    processes,
    seconds,
)

CELLS = [(1, 100, 100, 2), (50, 50, 100, 1), (100, 100, 200, 2), (200, 200, 400, 2)]
SECONDS_A_ROUND = 2
REPLICATIONS = 8000
PEER_SHARE = 8  # the peer compiles nothing, so it runs this part of the tables and is scaled up


def cores():
    from jaxfcf.study.engine.hardware import core_count

    return core_count()


def variances():
    import jaxfcf as fcf

    return {"hc": fcf.HC(), "qs": fcf.HAC("qs"), "parzen": fcf.HAC("parzen")}


def run_jaxfcf(cell, replications, seed=0, untuned=False, **options):
    import jaxfcf as fcf

    from .designs import Untuned

    design = Untuned(*cell) if untuned else fcf.PaperDesign(*cell, rho=peers.RHO)
    return fcf.simulate(design, replications, seed, variances(), progress=False, **options)


def run_contest(case, replications, seed=0):
    """What `contest.study` does."""
    import jaxfcf as fcf

    from .designs import Confounded

    estimators = ["augmented"]
    if case == "common":
        estimators = {"augmented": fcf.Estimator(augment=True, slopes="common")}
    if case == "six":
        estimators += ["paper", "two_way", "mean_group", "cce_mean_group", "cce_pooled"]
    design = Confounded(ragged=case == "ragged")
    return fcf.simulate(design, replications, seed, estimators=estimators, progress=False)


def run_share(study, replications, seed):
    """One process's share of a study. It returns its peak memory."""
    study(replications, seed)
    return peak_gib()


class Contender:
    """`study(replications, seed)` in a warm process of its own."""

    def __init__(self, study, stack, share, count=1):
        self.study, self.share = study, share
        self.pools = [stack.enter_context(processes(1)) for _ in range(count)]
        for _ in range(3):  # a pilot runs in NumPy at first, and is compiled once that would pay
            self.run(4)

    def run(self, share):
        def together():
            jobs = [p.submit(run_share, self.study, share, s) for s, p in enumerate(self.pools)]
            self.memory = sum(job.result() for job in jobs)

        return seconds(together)

    def rate(self):
        return self.share * len(self.pools) / self.run(self.share)


class Peer(Contender):
    """A process on each core, with a share that takes about `SECONDS_A_ROUND`."""

    def __init__(self, study, stack):
        with environment(PEER_SETTINGS):
            super().__init__(study, stack, 10, cores())
        while (took := self.run(self.share)) < SECONDS_A_ROUND / 10:
            self.share *= 4
        self.share = max(round(self.share * SECONDS_A_ROUND / took), 1)


def compare_sizes():
    def took(cell, replications):
        run_jaxfcf(cell, 4)
        return seconds(lambda: run_jaxfcf(cell, replications))

    # Long enough that the fixed cost of a call does not flatter the ratios.
    small, large, count = (50, 100, 100, 2), (500, 100, 1000, 2), 30_000
    base = took(small, count)
    rows = [
        {"ten times the": f"replications ({count:,})", "time": took(small, 10 * count) / base},
        {"ten times the": "units (50), and series", "time": took(large, count) / base},
    ]
    print_table("Scaling at T = 100, J = 2", rows)


def replicate_tables():
    from jaxfcf.study import tables

    return tables.replicate()


def compare_tables():
    from jaxfcf.study import tables

    found = []
    ours = seconds(lambda: found.append(in_fresh_process(replicate_tables)))
    print(tables.comparison_text(found[0], tables.PUBLISHED_REPLICATIONS), flush=True)
    # ρ changes no cost, so the peer runs each design at its own.
    designs = tables.published()[["N", "T", "L", "degree", "rho"]].drop_duplicates()
    cells = sorted(map(tuple, designs.iloc[:, :4].to_numpy().tolist()), reverse=True)

    def peer(pool, count):
        for job in [pool.submit(peers.study, "numpy", cell, count) for cell in cells]:
            job.result()

    with environment(PEER_SETTINGS), processes(cores()) as pool:
        peer(pool, 1)
        theirs = PEER_SHARE * seconds(
            lambda: peer(pool, tables.PUBLISHED_REPLICATIONS // PEER_SHARE)
        )
    row = {"jaxfcf, s": round(ours), "NumPy, s": round(theirs), "speed ÷ NumPy's": theirs / ours}
    print_table("All six tables from a cold start", [row])


def compare_precisions():
    rows = []
    for cell in CELLS:
        double, single = (run_jaxfcf(cell, 500, dtype=d).to_frame() for d in ("float64", "float32"))
        rows.append(
            {
                "N, T, L, J": ", ".join(map(str, cell)),
                "estimate ÷ s.e.": ((single.estimate - double.estimate) / double.std_error)
                .abs()
                .max(),
                "s.e., relative": (single.std_error / double.std_error - 1).abs().max(),
                "other rank or failed": int(
                    ((single["rank"] != double["rank"]) | single.failed).sum()
                ),
            }
        )
    print_table("The largest error of float32 in 500 replications", rows)


PARTS = {
    "scaling": compare_sizes,
    "tables": compare_tables,
    "float32": compare_precisions,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or [name for name in PARTS if name != "tables"]:
        PARTS[part]()
