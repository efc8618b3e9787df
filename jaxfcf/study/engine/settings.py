"""The settings of JAX under which studies are traced, compiled and run."""

import contextlib
from collections.abc import Iterator

import jax

from jaxfcf.runtime.settings import while_calling, while_tracing


@contextlib.contextmanager
def study_settings(x64: bool = True) -> Iterator[None]:
    """Within this, the user's settings neither stop a study nor change its draws.

    They belong to a thread, so each thread that does some of the work enters this.
    """
    with (
        jax.enable_x64(x64),
        while_calling(),
        while_tracing(),
        # The engine hands each device its own batches.
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None),
        jax.transfer_guard("allow"),
    ):
        yield
