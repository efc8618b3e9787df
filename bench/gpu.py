"""Compile every kind of program for GPUs that are not there, and run their code path on the CPU.

    python -m bench.gpu [--gpu t4 ...] [--rows paper ...]    # needs the extra gpu-compile
    python -m bench.gpu --table 4 [--replications 8000]

The first prints what the compiler reports, and fails if a program does not compile. The second runs
one of the paper's tables in vectorised batches, as a GPU would, beside the CPU's own way.
"""

import argparse
import dataclasses
import functools
import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfcf as fcf
from jaxfcf.runtime.gpus import GPUS, absent_device, placed_on
from jaxfcf.study import dry_run, given, tables
from jaxfcf.study.engine.attempts import fallbacks
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.engine.programs import Compiled
from jaxfcf.study.engine.tuned import Tuned
from jaxfcf.study.rehearsal import machine_of, row_of

PAPER = fcf.PaperDesign(units=100, periods=100, degree=2)
SMALL = fcf.PaperDesign(units=50, periods=50)
PANELS = 64  # in a batch of `map_fits` or vmap


def instrumented(key):
    sample, truths = SMALL(key)
    noise = jax.random.t(jax.random.fold_in(key, 1), 8, sample.d.shape)
    return sample._replace(instrument=sample.d + noise), truths


def ragged(key):
    sample, truths = SMALL(key)
    late = np.arange(50)[None] < np.arange(50)[:, None] % 12
    y, d = (jnp.where(late, jnp.nan, cells) for cells in (sample.y, sample.d))
    return sample._replace(y=y, d=d), truths


def modelled(key):
    """Two treatments, a modifier, weights, and effects of the region by date."""
    sample, _ = SMALL(key)
    other, modifier, weight = jax.random.uniform(jax.random.fold_in(key, 1), (3, 50, 50)) + 1
    regions = np.arange(50)[:, None] % 5 * 50 + np.arange(50)[None]
    parts = {"modifiers": modifier, "weights": weight, "absorb": [regions]}
    return sample._replace(d=jnp.stack([sample.d, other], axis=2), **parts), np.zeros(2)


def study(design=SMALL, **options):
    return lambda gpu: dry_run(design, gpu, **options)


def with_estimator(**settings):
    return study(estimators={"main": fcf.Estimator(**settings)})


def given_panels(gpu):
    """`map_fits`, stopped at its pilot, since nothing can run."""
    sample, rows = SMALL(jax.random.key(0))[0], []

    class CompiledOnly(Exception):
        pass

    class Rehearsed(Tuned):
        def tune(self, pilot):
            super().tune(pilot, rehearsal=True)
            for name, plan in zip(("main", "exact"), (self.plan, *fallbacks(self.plan))):  # noqa: B905
                rows.append(row_of(name, self.program(plan).compiled(absent_device(gpu))))
            raise CompiledOnly

    panels = [np.broadcast_to(array, (PANELS, *array.shape)) for array in sample[:4]]
    with (
        mock.patch.object(given, "Tuned", Rehearsed),
        mock.patch.object(Machine, "of", lambda *_: machine_of(gpu, None)),
    ):
        try:
            fcf.map_fits(lambda fit: fit.ame(), *panels)
        except CompiledOnly:
            return pd.DataFrame(rows)


def transformed(transform, batch=(), **settings):
    """A function of the four arrays of a sample, under a transformation and jit."""

    def effect(*sample):
        estimate = fcf.fit(*sample, **{"augment": False} | settings).ame()
        return estimate.value + estimate.se

    def compile_for(gpu):
        place = placed_on(absent_device(gpu))
        sample = jax.eval_shape(SMALL, jax.random.key(0))[0][:4]
        shapes = [jax.ShapeDtypeStruct((*batch, *a.shape), a.dtype, sharding=place) for a in sample]
        with mock.patch.object(jax, "default_backend", lambda: "gpu"):
            executable = jax.jit(transform(effect)).lower(*shapes).compile()
        memory = executable.memory_analysis()
        need = memory.temp_size_in_bytes + memory.argument_size_in_bytes
        need += memory.output_size_in_bytes
        return pd.DataFrame([row_of("main", Compiled(executable, *batch or (1,), need, False))])

    return compile_for


gradient = functools.partial(jax.grad, argnums=(0, 1, 2, 3))
VARIANCES = {"ewc": fcf.EWC(), "hc": fcf.HC(), "hac": fcf.HAC("qs"), "boot": fcf.Bootstrap(0)}
ROWS = {
    "paper": study(PAPER, variances=tables.VARIANCES),
    "float32": study(dtype="float32"),
    "augmented": study(estimators=["augmented"]),
    "common": with_estimator(augment=True, slopes="common"),
    "baselines": study(estimators=["two_way", "mean_group", "cce_mean_group", "cce_pooled"]),
    "instruments": study(instrumented),
    "lasso": with_estimator(selection=fcf.Lasso()),
    "variances": study(variances=VARIANCES),
    "ragged": study(ragged, estimators=["augmented"]),
    "models": study(
        modelled,
        estimators={"main": fcf.Estimator(augment=True, slopes="common")},
        variances={"clustered": fcf.Clustered()},
    ),
    "residual": with_estimator(augment=fcf.ResidualFactors(), correction="halves"),
    "interactive": study(estimators=["interactive"]),
    "map_fits": given_panels,
    "jit": transformed(lambda effect: effect),
    "vmap": transformed(jax.vmap, (PANELS,), augment=True),
    "grad": transformed(gradient),
    "vmap-grad": transformed(lambda effect: jax.vmap(gradient(effect)), (PANELS,), augment=True),
}


def compiled(row, gpu):
    """The row's programs. A plain program in place of a tuned one counts as a failure."""
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.filterwarnings("error", "A tuned program did not compile")
        return ROWS[row](gpu)


def compile_table(rows, gpus):
    print(f"JAX {jax.__version__}\n")
    print("| GPU | row | program | batch | MiB a replication | launches | host loops |")
    print("|---" * 7 + "|")
    failures = 0
    for row in rows:
        for gpu in gpus:
            try:
                for _, name, batch, need, *work in compiled(row, gpu).itertuples():
                    cells = (gpu, row, name, batch, f"{need / 2**20:.2f}", *work)
                    print("|", " | ".join(map(str, cells)), "|", flush=True)
            except Exception as error:
                failures += 1
                print(f"| {gpu} | {row} | FAILED: {str(error)[:300]!r} |", flush=True)
    return failures


def run_table(table, replications):
    def vectorised(device, batch_size, of=Machine.of):
        return dataclasses.replace(of(device, batch_size), vectorised=True)

    usual = tables.replicate([table], replications, device="cpu")
    with mock.patch.object(Machine, "of", vectorised):
        batched = tables.replicate([table], replications, batch_size=128, device="cpu")
    print(tables.comparison_text(batched, replications))
    gap = np.nanmax(np.abs(batched.drop(columns=tables.KEYS) - usual.drop(columns=tables.KEYS)))
    print(f"The largest difference from the CPU's own way is {gap:.1e}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--gpu", nargs="+", choices=GPUS, default=list(GPUS))
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--table", type=int)
    parser.add_argument("--replications", type=int, default=tables.PUBLISHED_REPLICATIONS)
    settings = parser.parse_args()
    if settings.table:
        run_table(settings.table, settings.replications)
    else:
        sys.exit(compile_table(settings.rows, settings.gpu) > 0)
