"""Whatever the estimator, each replication is `fit` on its replayed sample."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfcf as fcf

from .designs import FAULTS, awkward, run

pytestmark = pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")


def least_squares(*settings, **options):
    return fcf.Estimator(*settings, **options, use_instrument=False)


# Between them they have every option, and every route through the shortcuts.
ESTIMATORS = {
    "default": least_squares(),
    "instrument and function": fcf.Estimator(fcf.Basis(jnp.arcsinh), fcf.PCA(2, constant=True)),
    "lasso": least_squares(factors=fcf.PCA(2), selection=fcf.Lasso()),
    "jackknife": least_squares(factors=fcf.PCA(1, standardize=True), correction="jackknife"),
    "averages and spline": least_squares(fcf.BSpline(1), fcf.CrossSectionAverages()),
    "augmented": least_squares(augment=True),
    "common slopes": fcf.Estimator(fcf.Polynomial(2), augment=True, slopes="common"),
}
STUDIED = 600  # each fault is in one of 120 replications


def fit_with(estimator, sample):
    settings = dataclasses.asdict(estimator).keys() - {"use_instrument"}
    sample = sample if estimator.use_instrument else sample._replace(instrument=None)
    return fcf.fit(*sample, **{name: getattr(estimator, name) for name in settings})


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_replication_is_the_fit_of_its_replayed_sample(name):
    study = run(STUDIED, awkward, estimators={name: ESTIMATORS[name]})
    rows = study.to_frame().groupby("truth").head(2)
    assert rows.truth.nunique() == FAULTS + 1
    for row in rows.itertuples():
        fit = fit_with(ESTIMATORS[name], study.replay(row.replication)[0])
        effect = fit.ame(variance=fcf.HC())
        assert (row.rank, row.units_left_out) == (fit.rank, np.count_nonzero(fit.status))
        # The shortcuts keep nine digits, and two controls that are 1e-6 apart cost six of sixteen.
        np.testing.assert_allclose(
            [row.estimate, row.std_error, row.conf_low],
            [effect.value, effect.se, effect.interval()[0]],
            rtol=1e-8,
            atol=1e-8,
            err_msg=f"fault {row.truth}",
        )


def test_given_panels_have_the_one_layout_of_a_fit_under_jit():
    def question(fit):
        found, effect = fit.factors, fit.ame(variance=fcf.HC()).without_scores()
        return fit.coef, found.values, found.eigenvalues, fit.status, effect

    samples, faults = jax.jit(jax.vmap(awkward))(jax.random.split(jax.random.key(0), STUDIED))
    samples = jax.tree.map(np.array, samples._replace(instrument=None))
    samples.y[1, 2, 3], samples.x[2] = np.inf, np.inf
    with pytest.warns(fcf.JaxfcfWarning, match="No unit is usable in 1 of 600.*number 2"):
        mapped = fcf.map_fits(question, *samples)
    assert mapped[3][1, 2] == fcf.Status.NOT_FINITE
    plain = jax.jit(lambda sample: question(fcf.fit(*sample)))
    for k in (0, 1, STUDIED - 1, *np.unique(faults, return_index=True)[1]):
        expected = jax.device_get(plain(jax.tree.map(lambda leaf, k=k: leaf[k], samples)))
        for got, wanted in zip(*map(jax.tree.leaves, (mapped, expected)), strict=True):
            scale = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
            np.testing.assert_allclose(got[k], wanted, atol=1e-8 * scale, err_msg=f"panel {k}")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"function": 1}, "takes a function of a fit first"),
        ({"function": lambda fit: float(fit.rank)}, "cannot be traced"),
        ({"x": np.ones((20, 12))}, "first axis of panels.*shared="),
        ({"x": np.ones((3, 12, 20))}, "In each panel.*Transpose x"),
        ({"y": np.ones((0, 6)), "d": np.ones((0, 6)), "x": None}, "no panel to fit"),
        ({"rank": 2}, "An option"),
    ],
)
def test_bad_panels_are_refused(change, message):
    panels = {"y": np.ones((3, 6, 20)), "d": np.ones((3, 6, 20)), "x": np.ones((3, 20, 12))}
    with pytest.raises(fcf.InputError, match=message):
        fcf.map_fits(**{"function": lambda fit: fit.rank, **panels, **change})


def whole_model(key):
    """Two treatments, a modifier of each unit, date and group effects, and weights."""
    y, d, second, weights = jax.random.normal(key, (4, 6, 15))
    named = {"modifiers": y[:, 0] ** 2, "weights": jnp.exp(weights[:, 0])}
    absorb = ["time", (jnp.arange(6)[:, None] + jnp.arange(15)[None]) % 3]
    return fcf.Sample(y, jnp.stack([d, second], 2), absorb=absorb, **named), jnp.zeros(2)


def test_studies_and_given_panels_carry_the_whole_model():
    settings = {"factors": fcf.PCA(0, constant=True), "augment": False, "slopes": "common"}
    study = run(3, whole_model, estimators={"own": fcf.Estimator(**settings), "tw": "two_way"})
    samples = [study.replay(k)[0] for k in range(3)]
    wanted = [fcf.fit(**sample._asdict(), **settings).ame().value for sample in samples]
    found = study.to_frame().groupby("estimator")["estimate"]
    np.testing.assert_allclose(found.get_group("own"), np.ravel(wanted), rtol=1e-8)
    two_way = [fcf.Baseline("two_way")(sample).value for sample in samples]
    np.testing.assert_allclose(found.get_group("tw"), np.ravel(two_way), rtol=1e-8)

    panels = jax.tree.map(lambda *each: np.stack(each), *samples)._asdict()
    panels |= {"weights": panels["weights"][:, :, 0], "absorb": samples[0].absorb}
    mapped = fcf.map_fits(lambda fit: fit.ame().value, **panels, shared="absorb", **settings)
    np.testing.assert_allclose(mapped, wanted, rtol=1e-8)
