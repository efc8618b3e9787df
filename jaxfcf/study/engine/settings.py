"""The settings of JAX under which studies are traced, compiled and run."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def study_settings(x64: bool = True) -> Iterator[None]:
    """Within this, the user's settings neither stop a study nor change its draws.

    They belong to a thread, so each thread that does some of the work enters this.
    """
    with (
        jax.enable_x64(x64),
        jax.disable_jit(False),
        # The engine hands each device its own batches.
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None),
        jax.threefry_partitionable(True),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # NaN marks a missing cell, and a unit without an estimate
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield
