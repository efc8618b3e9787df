import jax
import matplotlib
import pytest

from .sample import fit, panel

matplotlib.use("agg")


@pytest.fixture(scope="module", autouse=True)
def unoptimised():
    """These panels are tiny, so optimising a program would be most of a test's time."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def data():
    return panel()


@pytest.fixture(scope="module")
def result(unoptimised):
    return fit(panel())
