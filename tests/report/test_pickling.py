"""A pickled result keeps its numbers, in a process whose JAX is in float32."""

import io
import pickle

import jax
import joblib
import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf
from tests.release.programs import ROLES, table


@pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")
@pytest.mark.parametrize("library", [pickle, joblib], ids=["pickle", "joblib"])
def test_a_result_gives_the_same_frames_after_loading(library):
    data = table().assign(d=lambda rows: rows["d"] + 1e6, c=lambda rows: rows["c"] * 1e12)
    with jax.enable_x64(False):
        before = fcf.estimate(data, **ROLES, augment=True)
        library.dump(before, file := io.BytesIO())
        file.seek(0)
        frames = [result.ame("time") for result in (before, library.load(file))]
    assert np.isfinite(frames[0]["std_error"]).all()
    pd.testing.assert_frame_equal(*frames, rtol=1e-10)
