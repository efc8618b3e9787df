"""What a release offers, and what some ordinary programs get from it."""

import contextlib
import importlib
import inspect
import io
import json
import os
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import typer

import jaxfcf as fcf
from jaxfcf.cli import app, main

UNITS, PERIODS = 8, 30
ROLES = {"outcome": "y", "treatment": "d", "unit": "id", "time": "year", "controls": ["c", "e"]}
DIAGNOSTICS = (
    "cross_section_dependence",
    "serial_correlation",
    "equal_across_units",
    "equal_across_dates",
    "influence",
)
MADE_BY_THE_LIBRARY = {"Fit", "Result", "Study", "Status", "InputError", "JaxfcfWarning"}


def _parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else _shown(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def _shown(default):
    return type(default).__name__ if hasattr(default, "__dataclass_fields__") else repr(default)


def interface():
    """The parameters of every public callable, and None for every other public attribute."""
    found = {}
    for name in fcf.__all__:
        value = getattr(fcf, name)
        has_signature = callable(value) and name not in MADE_BY_THE_LIBRARY
        found[name] = _parameters(value) if has_signature else None
    for name in ("Fit", "Estimate", "Result", "Study"):
        for attribute, value in vars(getattr(fcf, name)).items():
            if not attribute.startswith("_"):
                member = getattr(getattr(fcf, name), attribute)
                is_method = callable(member) and not isinstance(value, property)
                found[f"{name}.{attribute}"] = _parameters(member) if is_method else None
    found |= {f"Status.{status.name}={status.value}": None for status in fcf.Status}
    module = importlib.import_module("jaxfcf.core.diagnostics")
    return found | {f"core.diagnostics.{n}": _parameters(getattr(module, n)) for n in DIAGNOSTICS}


def flags():
    """Each flag's default, and whether it is required, takes no value, or may be repeated."""
    return {
        f"{name} {flag}": [repr(option.default), option.required, option.is_flag, option.multiple]
        for name, command in typer.main.get_command(app).commands.items()
        for option in command.params
        if option.param_type_name == "option"
        for flag in (*option.opts, *option.secondary_opts)
    }


def arrays():
    random = np.random.RandomState(0)  # its stream is frozen
    f = 1 + random.normal(size=(2, PERIODS))
    controls = random.normal(size=(2, UNITS, 2)) @ f + 0.3 * random.normal(size=(2, UNITS, PERIODS))
    s, noise, u = random.normal(size=(3, UNITS, PERIODS))
    d = f[0] + s + 0.3 * noise
    y = f[1] + random.uniform(size=(UNITS, 1)) * f.sum(0) * (d - 0.1 * d**2) + controls[0] + 0.3 * u
    return y, d, controls.reshape(-1, PERIODS).T, np.moveaxis(controls, 0, 2), s


def table():
    y, d, _, controls, _ = arrays()
    rows = pd.MultiIndex.from_product([range(UNITS), range(1990, 2020)], names=["id", "year"])
    columns = {"y": y, "d": d, "c": controls[..., 0], "e": controls[..., 1]}
    return pd.DataFrame({name: v.ravel() for name, v in columns.items()}, rows).reset_index()


def numbers(estimate):
    return np.array([estimate.value, estimate.se, *estimate.interval()]).tolist()


def linear_fit():
    fit = fcf.fit(*arrays()[:4])
    module = importlib.import_module("jaxfcf.core.diagnostics")
    return {
        "rank": int(fit.rank),
        "coef": np.asarray(fit.coef).tolist(),
        "factors": np.asarray(fit.factors.values).tolist(),
        "overall": numbers(fit.ame()),
        "by unit": numbers(fit.ame("unit")),
        "by date": numbers(fit.ame("time", fcf.HC())),
        "qs": numbers(fit.ame(variance=fcf.HAC("qs"))),
        "bootstrap": numbers(fit.ame(variance=fcf.Bootstrap(0, 199))),
        "policy": numbers(fit.effect(fit.dose + 1, scope="units")),
        "serial correlation": np.array(module.serial_correlation(fit)).tolist(),
    }


def spline_fit():
    fit = fcf.fit(*arrays()[:4], basis=fcf.BSpline(1), factors=fcf.PCA(2))
    curve = fit.curve(np.array([0.0, 1.0]))
    return {"breaks": np.asarray(fit.model.basis.breaks).tolist(), "curve": numbers(curve)}


def gradient_with_instrument():
    y, d, x, controls, s = arrays()

    def effect(y):
        return fcf.fit(y, d, x, controls, s, factors=fcf.PCA(2, standardize=True)).ame().value

    value, gradient = jax.jit(jax.value_and_grad(effect))(y)
    return {"value": float(value), "gradient": np.asarray(gradient[0]).tolist()}


def tidy_frames():
    result = fcf.estimate(table(), **ROLES)
    frames = {"overall": result.ame(), "by date": result.ame("time"), "policy": result.effect(1.0)}
    return {name: frame.to_dict("list") for name, frame in frames.items()}


def command_line_json():
    command = "--outcome y --treatment d --unit id --time year --control c --control e --json"
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, JAXFCF_CACHE="off"),
        mock.patch("gc.set_threshold"),
        contextlib.redirect_stdout(io.StringIO()) as output,
        contextlib.suppress(SystemExit),
    ):
        table().to_csv(path := Path(folder) / "panel.csv", index=False)
        main(["fit", str(path), *command.split()])
    # Later releases may find more to say.
    return json.loads(output.getvalue()) | {"warnings": None, "notes": None}


def own_design(key):
    keys = jax.random.split(key, 3)
    f = 1 + 0.3 * jax.random.uniform(keys[0], (20,))
    d = jax.random.normal(keys[1], (3, 20))
    return fcf.Sample(f * (1 + 0.5 * d) + jax.random.normal(keys[2], (3, 20)), d, f[:, None]), 0.5


def studies():
    own = {"observed": fcf.Estimator(factors=fcf.Observed())}
    found = {
        "paper": fcf.simulate(fcf.PaperDesign(5, 20), 4, seed=3, variances={"hc": fcf.HC()}),
        "own": fcf.simulate(own_design, 4, seed=2**40, estimators=own),
    }
    return {name: study.to_frame().to_dict("list") for name, study in found.items()}


PROGRAMS = (
    linear_fit,
    spline_fit,
    gradient_with_instrument,
    tidy_frames,
    command_line_json,
    studies,
)
