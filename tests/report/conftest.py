import matplotlib
import pytest

from .sample import fit, panel

matplotlib.use("agg")


@pytest.fixture
def data():
    return panel()


@pytest.fixture(scope="module")
def result():
    return fit(panel())
