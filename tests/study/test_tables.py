import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf
from jaxfcf.study import tables

REPLICATIONS = 4000


@pytest.fixture(scope="module")
def ours():
    """The smallest cell of tables 1, 4 and 6: one series and a panel, at both values of ρ."""
    paper = tables.published()
    smallest = paper[(paper["T"] == 50) & (paper["N"] <= 50) & (paper["L"] == 100)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "published", lambda: smallest)
        return tables.replicate([1, 4, 6], REPLICATIONS)


def test_a_few_cells_agree_with_the_paper(ours):
    assert list(ours.columns) == list(tables.published().columns)
    assert list(ours["table"]) == [1, 1, 4, 4, 6, 6]
    distances = tables.distances(ours, REPLICATIONS)
    assert distances.notna().sum(axis=1).tolist() == [9, 9, 5, 5, 9, 9]
    assert distances.max(axis=None) <= 4
    assert "6 of 6 rows agree" in tables.comparison_text(ours, REPLICATIONS)


def test_a_row_that_disagrees_is_marked(ours):
    wrong = ours.copy()
    wrong.loc[0, "bias"] = -0.0064 + 0.00005 + 5 * ours.attrs["mcse"]["bias"][0] * np.sqrt(1.5)
    assert tables.distances(wrong, REPLICATIONS)["bias"][0] == pytest.approx(5)
    text = tables.comparison_text(wrong, REPLICATIONS)
    assert "5.0 !" in text
    assert "5 of 6 rows agree" in text


def test_the_shipped_figures_are_the_published_ones(data_dir):
    pd.testing.assert_frame_equal(tables.published(), pd.read_csv(data_dir / "paper_tables.csv"))


def test_an_unknown_table_is_refused():
    with pytest.raises(fcf.InputError, match="tables 1 to 6"):
        tables.replicate([7])
