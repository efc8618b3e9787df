"""A checkpoint that gains estimators, variances and designs."""

import collections
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf
from jaxfcf.study import identity, storage
from jaxfcf.study.checkpoint import Checkpoint
from jaxfcf.study.contest import Contest

from .designs import OBSERVED, VARIANCES, run, tiny


def mean(sample):
    return fcf.Estimate(sample.y.mean(), sample.y.std(), np.asarray(9.0))


def median(sample):
    return fcf.Estimate(jax.numpy.median(sample.y), sample.y.std(), np.asarray(9.0))


def cells(*effects):
    return [jax.tree_util.Partial(tiny, effect=np.float64(effect)) for effect in effects]


FIRST = {"design": cells(0.5), "estimators": {"mean": mean, **OBSERVED}, "batch_size": 8}
GROWN = FIRST | {
    "design": cells(0.2, 0.5),
    "estimators": {"median": median, **OBSERVED, "mean": mean},
    "variances": {"ewc": fcf.EWC(), **VARIANCES},
}
KEYS = ["estimator", "variance_method", "replication"]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("first") / "study.npz"
    return run(30, checkpoint=path, **FIRST).to_frame(), path


@pytest.fixture(scope="module")
def fresh():
    return run(40, **GROWN).to_frame()


@pytest.fixture
def path(first, tmp_path):
    return Path(shutil.copy(first[1], tmp_path))


def assert_close(study, frame):
    """Programs for different variances may round differently."""
    pd.testing.assert_frame_equal(study.to_frame(), frame, rtol=1e-11, atol=1e-13)


def assert_keeps(path, frame):
    held = fcf.load_study(path).to_frame().query("abs(truth - 1.15 * 0.5) < 1e-9")
    figures = frame.set_index(KEYS)[["estimate", "std_error", "conf_low", "conf_high"]]
    kept = held.set_index(KEYS).loc[figures.index, figures.columns]
    pd.testing.assert_frame_equal(kept, figures, check_exact=True)


def test_only_what_is_new_is_computed_and_the_result_is_a_fresh_runs(
    path, first, fresh, monkeypatch
):
    computed, original = collections.Counter(), Contest.run

    def counted(contest, device, start, count):
        for label in contest.contenders:
            for variance in contest.request.variances if label == "observed" else ["own"]:
                computed[float(contest.design.keywords["effect"]), label, variance] += count
        return original(contest, device, start, count)

    monkeypatch.setattr(Contest, "run", counted)
    assert_close(run(40, checkpoint=path, **GROWN), fresh)
    stored = [(0.5, "mean", "own"), (0.5, "observed", "hc")]
    assert len(computed) == 8
    assert computed == {key: 20 + 10 if key in stored else 40 for key in computed}  # 20 are checked
    assert_close(fcf.load_study(path), fresh)
    assert_keeps(path, first[0])
    assert fcf.load_study(path).versions == (fcf.__version__,)


@pytest.mark.parametrize("batches", [6, 10])
def test_growth_that_is_cut_short_keeps_all_and_resumes(batches, path, first, fresh, monkeypatch):
    snapshots, original = [], Checkpoint.add

    def saved_at_once(self, *arguments):
        original(self, *arguments)
        self.save()
        snapshots.append(path.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "add", saved_at_once)
        run(40, checkpoint=path, **GROWN)
    path.write_bytes(snapshots[batches])  # what a kill at that moment leaves
    assert_keeps(path, first[0])
    partial = fcf.load_study(path)
    assert partial.summary().replications.nunique() > 1
    assert not partial.summary().failed.any()
    assert len(partial.to_frame()) == partial.summary().replications.sum()
    assert_close(run(30, checkpoint=path, **FIRST), first[0])
    assert_close(run(40, checkpoint=path, **GROWN), fresh)


def test_a_call_with_less_in_it_drops_nothing(path, fresh):
    run(40, checkpoint=path, **GROWN)
    assert_close(run(45, checkpoint=path, **FIRST), run(45, **FIRST).to_frame())
    assert set(fcf.load_study(path).summary().replications) == {40, 45}
    assert_close(run(40, checkpoint=path, **GROWN), fresh)


def capped(sample):
    return fcf.Estimate(sample.y.mean().clip(max=100), sample.y.std(), np.asarray(9.0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": cells(0.2, 0.6)}, "design 1 computes something else"),
        ({"estimators": {"median": median, **OBSERVED}}, "must keep 'mean'"),
        ({"estimators": GROWN["estimators"] | {"mean": capped}}, "'mean' computes something else"),
        ({"variances": {"ewc": fcf.EWC(), "qs": fcf.HAC()}}, "must keep 'hc'"),
        (
            {"estimators": GROWN["estimators"] | {"observed": "two_way"}},
            "observed is Estimator there and Baseline here",
        ),
    ],
)
def test_a_change_is_refused_beside_what_is_new(change, message, path):
    before = path.read_bytes()
    with pytest.raises(fcf.InputError, match=message):
        run(40, checkpoint=path, **GROWN | change)
    assert path.read_bytes() == before


def test_another_version_finds_its_design_by_the_results(path, first, monkeypatch):
    monkeypatch.setattr(identity, "_edition", lambda: "program in a later version")
    with pytest.raises(fcf.InputError, match="comes out differently"):
        run(30, checkpoint=path, **FIRST | {"design": cells(0.2, 0.6)})
    stored = storage.decode(path.read_bytes(), path)
    stored.cells[0].parameters = {}  # as for a closure
    storage.write(stored, path)
    grown = FIRST | {"design": cells(0.2, 0.5, 0.6)}
    assert_close(run(30, checkpoint=path, **grown), run(30, **grown).to_frame())
    assert_keeps(path, first[0])


def test_a_new_estimator_may_bring_a_target_or_not_apply(tmp_path):
    def one_series(key):
        (y, d, x, *_), truth = tiny(key)
        return fcf.Sample(y[0], d[0], x), {"overall": truth, "first_date": y[0, 0]}

    def first_date(sample):
        return {"first_date": mean(sample)}

    def study(estimators, **options):
        return run(10, one_series, estimators=estimators, **options)

    path, estimators = tmp_path / "study.npz", {"mean": mean, "two_way": "two_way"}
    study({"mean": mean}, checkpoint=path)
    with pytest.warns(fcf.JaxfcfWarning, match="two_way does not apply"):
        for more in ({}, {"first": first_date}):
            fresh = study(estimators | more).to_frame()
            assert_close(study(estimators | more, checkpoint=path), fresh)
            assert_close(fcf.load_study(path), fresh)


def test_a_designs_sample_is_described_with_its_weights():
    y = np.ones((2, 3))
    plain, *weighted = (identity.describe(fcf.Sample(y, y, weights=w)) for w in (None, y, 2 * y))
    assert plain == [y.tolist(), y.tolist(), None, None, None]
    assert plain != weighted[0] != weighted[1]


def test_a_file_of_the_first_release_grows(tmp_path):
    path = Path(shutil.copy(Path(__file__).parent / "format_1.npz", tmp_path))
    before = fcf.load_study(path).to_frame()
    study = run(12, checkpoint=path, estimators={"mean": mean, "default": "paper"})
    frame = fcf.load_study(path).to_frame().set_index("estimator")
    np.testing.assert_array_equal(frame.conf_low["default"], before.conf_low)
    assert frame.estimate["mean"].iloc[7] == pytest.approx(study.replay(7)[0].y.mean())
    assert study.versions == ("unknown", fcf.__version__)
