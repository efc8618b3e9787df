"""Renaming, reordering and relabelling change no answer to any question."""

import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")

N, T = 12, 48
LABELS = ("firm", "region", "state", "regime")
# Each pool holds labels that a careless reader would merge, drop or sort in another order.
POOLS = [
    [f"1.{k}" for k in (1, 10, 100, 2, 20, 200, 3, 30, 300, 4, 40, 400)],
    ["None", "1", "2", "10", "01", "-3", "+1", "1e1", "007", "7", "100", "20"],
    ["NA", "na", "Ébène", "zèbre", "A,b", 'the "one"', "10", "9", "null", "東京", "TRUE", "x y"],
]
SPELLINGS = ["%YQ%q", "Q%q %Y", "%Y.%m"]
# Sums in another order differ by epsilon times the condition number, which is below 1e6 here.
TOLERANCE = {"rtol": 1e-8, "atol": 1e-9}

# A question gets the result, each column's name, and each column's labels.
COMMON = {
    "overall": lambda r, c, v: r.ame(),
    "by unit": lambda r, c, v: r.ame("unit"),
    "by group": lambda r, c, v: r.ame(c["region"]),
}
# Tracing is the cost, so each further question is put to one model.
MODELS = {
    "paper": (
        lambda c: {"augment": False, "basis": fcf.Polynomial(2), "horizons": [-2, 0]},
        {
            "curve": lambda r, c, v: r.curve([-0.5, 0.5], c["region"]),
            "integral": lambda r, c, v: r.integral([-0.5, 0.5], [-1, 1]),
            "peak": lambda r, c, v: r.peak(),
            "placebo": lambda r, c, v: r.placebo(),
            "policy": lambda r, c, v: r.effect(f"`{c['d']}` + `{c['size']}`"),
            "prediction": lambda r, c, v: r.predict(0.0),
            "ranks": lambda r, c, v: r.ranks(3),
        },
    ),
    "augmented": (
        lambda c: {"augment": True, "lags": {c["y"]: 1}},
        {
            "by date": lambda r, c, v: r.ame("time"),
            "by cells": lambda r, c, v: r.ame([c["region"], c["regime"]]),
            "equal groups": lambda r, c, v: r.ame(c["region"], contrast="equal"),
            "where": lambda r, c, v: r.ame(where=f"`{c['region']}` != '{v['region'][1]}'"),
            "cluster": lambda r, c, v: r.ame(cluster=c["state"]),
            "weights": lambda r, c, v: r.ame(unit_weights=c["size"]),
            "by label": lambda r, c, v: r.ame(unit_weights={u: k for k, u in v["firm"].items()}),
            "trimmed": lambda r, c, v: r.ame(trim=0.2),
            "kernel": lambda r, c, v: r.ame(variance=fcf.HAC("qs"), scope="units"),
            "coefficients": lambda r, c, v: coefficients(r, c),
            "long run": lambda r, c, v: r.long_run(),
            "response": lambda r, c, v: r.response(3),
            "shrunk": lambda r, c, v: r.ame("unit", shrink=True),
            "spread": lambda r, c, v: r.spread(),
            "baselines": lambda r, c, v: r.baselines().drop(columns="note"),
            "diagnostics": lambda r, c, v: r.diagnostics().select_dtypes("number"),
        },
    ),
    "common slopes": (
        lambda c: {"augment": True, "slopes": "common", "instrument": c["z"]},
        {"first stage": lambda r, c, v: r.first_stage()},
    ),
    "absorbed": (
        lambda c: {
            "treatment": [c["d"], c["z"]],
            "modifiers": [c["size"]],
            "absorb": [(c["region"], c["date"]), "trend(1)"],
            "weights": c["size"],
            "augment": False,
            "slopes": "common",
            "variance": fcf.Clustered(),
        },
        {
            "two clusters": lambda r, c, v: r.ame(cluster=[c["state"], c["date"]]),
            "modifier": lambda r, c, v: r.effect_curve([1.2, 1.6]),
        },
    ),
}


def coefficients(result, names):
    """Not those of dummies, which are measured from whichever label comes first."""
    frame = result.coefficients().replace({names["a"]: "a", names["b"]: "b"})
    return frame[frame["control"].isin(["a", "b"])]


def plain_table():
    random = np.random.default_rng(0)
    factor = 1 + random.normal(size=T)
    a, b, z, e = (
        np.outer(random.normal(size=N), factor) + random.normal(size=(N, T)) for _ in "abze"
    )
    d = 0.5 * z + 0.3 * random.normal(size=(N, T))
    firm, date = np.indices((N, T))
    regime = random.integers(3, size=(N, T))
    y = (1 + firm % 3) * d * factor - d**2 + a + regime + 0.3 * e
    y[random.random((N, T)) < 0.03] = np.nan
    columns = {"firm": firm, "date": date, "region": firm % 3, "state": firm // 2, "regime": regime}
    columns |= {"y": y, "d": d, "a": a, "b": b, "z": z, "size": 1 + firm / N}
    return pd.DataFrame({name: cells.ravel() for name, cells in columns.items()})


def disguised(table, seed):
    """The same data, the new name of each column, and each new label."""
    random = np.random.default_rng(seed)
    labels = {
        name: dict(enumerate(random.permutation(POOLS[(seed + k) % 3]).tolist()))
        for k, name in enumerate(LABELS)
    }
    quarters = pd.period_range(f"{random.integers(1950, 2000)}Q1", periods=T, freq="Q")
    labels["date"] = dict(enumerate(quarters.strftime(SPELLINGS[seed % 3])))
    table = table.assign(**{name: table[name].map(new) for name, new in labels.items()})
    names = {
        name: f"Größe {k}-{seed}"
        for name, k in zip(table, random.permutation(table.shape[1]), strict=True)
    }
    table = table.iloc[random.permutation(len(table)), random.permutation(table.shape[1])]
    return table.rename(columns=names), names, labels | {"quarter": dict(enumerate(quarters))}


def answers(data, names, labels, model, reverse=False):
    """Each answer under the plain table's names and labels, in the order of those."""
    settings, questions = MODELS[model]
    controls = [names["a"], names["b"], f"C(`{names['regime']}`)"]
    result = fcf.estimate(
        data,
        outcome=names["y"],
        unit=names["firm"],
        time=names["date"],
        controls=controls[::-1] if reverse else controls,
        factors=fcf.PCA(1),
        robustness=False,
        **{"treatment": names["d"]} | settings(names),
    )
    found, plain_names = {}, {new: old for old, new in names.items()}
    for title, ask in (COMMON | questions).items():
        frame = ask(result, names, labels).rename(columns=plain_names)
        for name in frame.columns.intersection(["treatment", "modifier"]):
            frame[name] = frame[name].map(plain_names)
        for name in frame.columns.intersection([*LABELS, "date"]):
            back = labels.get("quarter", labels[name]) if name == "date" else labels[name]
            frame[name] = frame[name].map(str).map({str(new): old for old, new in back.items()})
        keys = [
            name
            for name in ("treatment", "horizon", "control", *LABELS, "date", "dose")
            if name in frame
        ]
        found[title] = (frame.sort_values(keys, kind="stable") if keys else frame).reset_index(
            drop=True
        )
    return found


@pytest.mark.parametrize(("seed", "model"), list(enumerate(MODELS)))
def test_no_answer_depends_on_names_order_or_labels(seed, model, tmp_path):
    table = plain_table()
    same = {name: dict(enumerate(range(T))) for name in (*LABELS, "date")}
    same["firm"] = dict(enumerate(range(N)))
    expected = answers(table, {name: name for name in table}, same, model)

    other, names, labels = disguised(table, seed)
    other.to_csv(tmp_path / "other.csv", index=False)
    found = answers(tmp_path / "other.csv", names, labels, model, reverse=True)
    for title, frame in expected.items():
        assert np.isfinite(frame.select_dtypes(float)).any(axis=None), title
        pd.testing.assert_frame_equal(found[title], frame, obj=title, **TOLERANCE)
