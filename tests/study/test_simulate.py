import dataclasses
import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf

from .designs import SMALL, endogenous, run


def test_each_replication_is_the_fit_of_its_replayed_sample():
    study = run(60)
    frame = study.to_frame().set_index(["target", "replication"])
    ranks = frame.loc["overall", "rank"]
    assert ranks.nunique() > 1  # the design is small enough for the rule to vary
    for k in ranks.drop_duplicates().index[:2]:
        sample, truth = study.replay(k)
        fit = fcf.fit(*sample)
        overall, first = fit.ame(variance=fcf.HC()), fit.ame("time", fcf.HC())
        row, date = frame.loc["overall", k], frame.loc["first_date", k]
        assert row["rank"] == fit.rank
        np.testing.assert_allclose(
            [row.estimate, row.std_error, row.conf_low, date.estimate, date.std_error, date.truth],
            [
                *(overall.value, overall.se, overall.interval()[0]),
                first.value[0],
                first.se[0],
                truth["first_date"],
            ],
            rtol=1e-8,
        )


def test_a_replication_depends_on_the_seed_and_its_number_alone(reference):
    pd.testing.assert_frame_equal(run(60, batch_size=7).to_frame(), reference, check_exact=True)
    fewer = reference[reference.replication < 13].reset_index(drop=True)
    pd.testing.assert_frame_equal(run(13).to_frame(), fewer, check_exact=True)
    assert not np.isin(run(60, seed=4).to_frame().estimate, reference.estimate).any()


def test_the_summary_is_that_of_the_replications(reference):
    row = run(60).summary().set_index("target").loc["first_date"]
    draws = reference[reference.target == "first_date"]
    error = draws.estimate - draws.truth
    covered = draws.truth.between(draws.conf_low, draws.conf_high)
    radius = 1.959963984540054 * draws.std_error
    expected = {
        "replications": 60,
        "bias": error.mean(),
        "bias_mcse": error.sem(),
        "variance": error.var(),
        "mse": (error**2).mean(),
        "mse_mcse": (error**2).sem(),
        "radius": radius.mean(),
        "radius_mcse": radius.sem(),
        "coverage": covered.mean(),
        "coverage_mcse": covered.sem(),
        "rank_2": (draws["rank"] == 2).mean(),
    }
    np.testing.assert_allclose(row[list(expected)].astype(float), list(expected.values()))


def test_new_values_and_a_new_seed_compile_nothing(reference):
    compilations = []

    def listen(event, _, **__):
        if "backend_compile" in event:
            compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        grid = run(20, [dataclasses.replace(SMALL, rho=rho) for rho in (0.45, 0.55)], seed=9)
        assert not compilations
        jax.jit(lambda x: x + 1)(1.0)
        assert compilations  # the listener does hear one
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    summary = grid.summary()
    assert list(summary.design.unique()) == [f"N=6 T=20 L=12 J=1 rho={r}" for r in (0.45, 0.55)]
    assert summary.bias.nunique() == 4


def test_instruments_are_centred_on_the_truth_where_least_squares_is_not():
    one = fcf.PCA(1)
    estimators = {
        "iv": fcf.Estimator(factors=one),
        "ols": fcf.Estimator(factors=one, use_instrument=False),
    }
    summary = run(400, endogenous, estimators=estimators).summary().set_index("estimator")
    assert abs(summary.bias["iv"]) < 4 * summary.bias_mcse["iv"]
    # Least squares adds E[f d u] / E[f² d²] = 1 / (1.25 × 6) to the slope on f, whose mean is 1.
    assert abs(summary.bias["ols"] - 1 / 7.5) < 4 * summary.bias_mcse["ols"] + 1 / 7.5 / 120
    assert summary.bias["ols"] > 20 * summary.bias_mcse["ols"]


SLOPE = [1.0]


def sometimes_constant(key):
    """One series whose dose is constant in about a third of the draws."""
    first, second = jax.random.split(key)
    f, d = jax.random.normal(first, (2, 15))
    d *= jax.random.poisson(second, 1.0) > 0  # a sampler that needs JAX's default generator
    return {"y": SLOPE[0] * d, "d": d, "x": jnp.stack([f**0, f], axis=1)}, 1.0


def test_failures_are_counted_and_a_changed_global_is_seen(monkeypatch):
    estimators = {"observed": fcf.Estimator(factors=fcf.Observed())}
    for slope in (1.0, 3.0):
        monkeypatch.setattr(sys.modules[__name__], "SLOPE", [slope])
        with pytest.warns(fcf.JaxfcfWarning) as caught:
            study = run(30, sometimes_constant, estimators=estimators)
        frame, row = study.to_frame(), study.summary().iloc[0]
        assert 0 < row.failed == frame.failed.sum() == 30 - row.replications
        assert f"{row.failed} of 30 replications lack an estimate" in str(caught[0].message)
        assert "treatment is constant" in str(caught[1].message)
        assert row.bias == pytest.approx(slope - 1, abs=1e-12)
    assert not study.replay(int(frame.failed.argmax()))[0].d.any()
    assert study.replay(int(frame.failed.argmin()))[0].d.any()


def test_own_targets_give_a_row_per_dose_and_the_coverage_of_the_band():
    grid = jnp.array([-1.0, 0.0, 1.0])

    def design(key):
        return endogenous(key)[0]._replace(instrument=None), {"curve": 1 + (0.5 + 1 / 7.5) * grid}

    study = fcf.simulate(
        design,
        200,
        variances={"bootstrap": fcf.Bootstrap(0, draws=99)},
        estimators={"one": fcf.Estimator(factors=fcf.PCA(1))},
        targets={"curve": lambda fit, variance: fit.curve(grid, variance=variance)},
    )
    summary = study.summary()
    assert list(summary["index"]) == [0, 1, 2]
    allowance = 4 * (0.95 * 0.05 / 200) ** 0.5
    assert (summary.coverage > 0.95 - allowance).all()
    assert (summary.band_coverage > 0.95 - allowance).all()


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    run(60)
    assert ("60/60 [" in stream.getvalue()) if terminal else not stream.getvalue()


def with_sample(**changes):
    return lambda key: (SMALL(key)[0]._replace(**changes), 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"replications": 0}, "replications must be a whole number of at least 1"),
        ({"seed": -1}, "seed must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"device": "tpu"}, "no 'tpu' device.*Leave device unset"),
        ({"variances": fcf.HC()}, "variances must be a dict"),
        ({"variances": {"a": "hc"}}, r"variances\['a'\] must be a setting"),
        ({"variances": {"b": fcf.Bootstrap(0, 19)}}, "19 draws are too few"),
        ({"level": 95}, "between 0 and 1"),
        ({"design": []}, "design must be"),
        ({"design": lambda key: SMALL(key)[0]}, "must return a pair"),
        ({"design": lambda key: (1.0, 0.5)}, "must be Sample"),
        ({"design": with_sample(x=jnp.ones((12, 20)))}, r"x has shape \(12, 20\).*Transpose"),
        ({"design": lambda key: (SMALL(key)[0], jnp.ones(3))}, r"has shape \(3,\)"),
        ({"design": lambda key: (SMALL(key)[0], {"mean": 1})}, "Each must be one of"),
        ({"design": lambda key: np.random.default_rng(int(key))}, "cannot be traced"),
        ({"design": lambda key: SMALL(key) if jax.random.normal(key) else 0}, "cannot be traced"),
        ({"targets": {"overall": lambda fit, variance: fit.coef}}, "must return an Estimate"),
    ],
)
def test_bad_requests_are_refused_before_the_run(arguments, message, tmp_path):
    with pytest.raises(fcf.InputError, match=message):
        run(**{"replications": 5, "checkpoint": tmp_path / "study.npz", **arguments})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"units": 50, "series": 99}, "L ≥ 2N"),
        ({"degree": 3}, "degree 1 or 2"),
        ({"rho": 1.0}, "strictly between"),
        ({"periods": 5}, "periods must be"),
    ],
)
def test_impossible_cells_are_refused(settings, message):
    with pytest.raises(fcf.InputError, match=message):
        fcf.PaperDesign(**settings)
