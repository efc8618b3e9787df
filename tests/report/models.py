"""A ragged, weighted panel with two treatments and an event, and two other ways to fit it."""

import warnings

import numpy as np
import pandas as pd

import jaxfcf as fcf

N, T = 36, 24
ROLES = {"outcome": "y", "unit": "id", "time": "year"}
NO_FACTORS = {"factors": fcf.PCA(0, constant=True), "augment": False}
CLASSICAL = NO_FACTORS | {"slopes": "common", "variance": fcf.Clustered()}


def table():
    random, (unit, date) = np.random.default_rng(0), np.indices((N, T))
    region, poor = unit % 3, unit % 2
    shock = random.normal(size=(3, T))[region, date]
    heat, rain, c, z, u = random.normal(size=(5, N, T)) + shock
    since = np.where(unit < 27, np.clip(date - 8 - unit // 4, -3, 2), -1)
    y = (1 - 2 * poor + 0.3 * z) * heat + 0.5 * rain - 0.2 * rain**2 + c + (since >= 0) + u
    columns = {
        **{"id": unit, "year": 2000 + date, "region": region, "poor": poor, "state": unit // 3},
        **{"y": y + random.normal(size=(N, 1)), "heat": heat, "rain": rain, "c": c, "z": z},
        **{"since": since, "people": random.uniform(1, 5, (N, T))},
    }
    rows = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return rows[random.random(N * T) > 0.1].reset_index(drop=True)


def estimate(data, **model):
    return fcf.estimate(data, **ROLES | CLASSICAL | {"treatment": ["heat", "rain"]} | model)


def feols(formula, data, cluster, **options):
    with warnings.catch_warnings(action="ignore"):  # its own, of dropped rows and columns
        import pyfixest

        return pyfixest.feols(formula, data, vcov={"CRV1": cluster}, **options)


def on_dummies(data, columns, keys):
    """The coefficients of `columns` in weighted least squares on them and on the keys' dummies."""
    dummies = [pd.get_dummies(data.groupby(key).ngroup()) for key in keys]
    root = np.sqrt(data[["people"]].to_numpy())
    design = root * np.column_stack([columns, *dummies])
    return np.linalg.lstsq(design, root[:, 0] * data["y"], rcond=1e-10)[0][: np.shape(columns)[1]]
