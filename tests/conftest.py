import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

from jaxfcf.runtime import calls, mappings

from . import shapes

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Entry points are left out: they take anything, and say what is wrong with it.
KERNELS = "core.factors core.bases core.regression core.inference core.numerics"
install_import_hook([f"jaxfcf.{name}" for name in KERNELS.split()], f"{shapes.__name__}.checked")

# Optimising the tests' small programs takes far longer than running them. Set this to 0 to test
# the optimised code, as .ci/run does for the check values and the paper's tables.
unoptimised = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") != "0"
jax.config.update("jax_disable_most_optimizations", unoptimised)
if not unoptimised:
    os.environ.setdefault(calls.VARIABLE, "1")

# Tracing makes millions of objects that last, and Python would keep scanning them.
gc.set_threshold(200_000)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def new_accounts():
    """Whether a call is interpreted or compiled must not depend on the tests that ran before."""
    calls.account_of.cache_clear()


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """The library bounds its own programs. Those that the tests compile would add up."""
    if mappings.are_short():
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real panels, which are not ours to redistribute."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("the real panels are not in ../shared/data")
    return folder


@pytest.fixture
def users_broadcasting():
    """For code written as users write it, which broadcasts freely. Studies trace in threads."""
    jax.config.update("jax_numpy_rank_promotion", "allow")
    yield
    jax.config.update("jax_numpy_rank_promotion", "raise")
