"""What a grid of shapes costs before it runs: `python -m bench.grids`.

Four small designs with four estimators each, in one fresh process: first cold, and then again.
"""

import collections
import time

import jax

import jaxfcf as fcf

SHAPES = [(20, 40), (20, 60), (40, 40), (40, 60)]
REPLICATIONS = 200


def main():
    grid = [fcf.PaperDesign(units, periods) for units, periods in SHAPES]
    estimators = {name: name for name in ("paper", "augmented", "two_way")}
    estimators["common"] = fcf.Estimator(augment=True, slopes="common")
    counts = collections.Counter()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: counts.update([event.rpartition("/")[2]])
    )
    print("| run | processor seconds | seconds | programs compiled |\n|---|---|---|---|")
    for run in ("cold", "warm"):
        counts.clear()
        processor, clock = time.process_time(), time.perf_counter()
        fcf.simulate(grid, REPLICATIONS, estimators=estimators, progress=False)
        processor, clock = time.process_time() - processor, time.perf_counter() - clock
        print(f"| {run} | {processor:.1f} | {clock:.1f} | {counts['backend_compile_duration']} |")


if __name__ == "__main__":
    main()
