"""The memory of a process that fits ever new shapes: `python bench/memory.py [SHAPES]`."""

import gc
import sys

import jax
import numpy as np
import psutil

import jaxfcf as fcf

STEP = 10


def megabytes():
    gc.collect()
    return psutil.Process().memory_info().rss / 1e6


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rng, before = np.random.default_rng(0), megabytes()
    print("shapes  MB  MB a shape")
    for count in range(1, int(sys.argv[1]) + 1 if sys.argv[1:] else 201):
        y, d, x = rng.normal(size=(3, 10 + count % 7, 30 + count))
        fcf.fit(y, d, x.T, factors=fcf.PCA(2), augment=False).ame().interval()
        if count % STEP == 0:
            now = megabytes()
            print(f"{count:6} {now:4.0f} {(now - before) / STEP:6.2f}", flush=True)
            before = now
