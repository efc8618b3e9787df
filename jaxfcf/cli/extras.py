"""The tables that flags of `jaxfcf fit` add to its output."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfcf.cli.settings import MAX_RANK, policy
from jaxfcf.report import (
    ESTIMATOR_TITLES,
    GRID_POINTS,
    Result,
    diagnostics_text,
    frame_text,
    options_by,
    paragraphs,
    robustness_text,
)

_STEP = 5  # along a grid, which the JSON and the files have whole


class Extra(NamedTuple):
    frame: pd.DataFrame
    text: str


def extras(
    result: Result, options: dict[str, Any], flags: SimpleNamespace
) -> Iterator[tuple[str, Extra]]:
    """Each table under the name that it has in the JSON and as a file. The slowest comes last."""
    by = options["by"]
    asked = options_by(None if by is None else "group", options) | {"by": by}
    if flags.policy:
        frame = result.effect(policy(flags.policy), **asked)
        yield "policy", _titled(f"Effect of {', '.join(flags.policy)}", frame)
    if flags.effect_curve:
        yield "effect_curve", _effect_curves(result, asked | {"band": options["band"]})
    if flags.curve or flags.local:
        of_curve = asked | {"local": flags.local, "band": options["band"]}
        among = ", over the units seen near each dose" * flags.local
        for derivative, name in enumerate(("curve", "slope")):
            frame = result.curve(derivative=derivative, **of_curve)
            yield name, Extra(frame, _titled(f"{name.title()}{among}", _thinned(frame)).text)
    asked["cumulative"] = False
    if flags.peak:
        yield "peak", _titled("Dose at which the curve is highest", result.peak(**asked))
    if flags.long_run:
        yield "long_run", _titled("Long-run effect", result.long_run(**asked))
    if flags.response is not None:
        frame = result.response(flags.response, **asked)
        yield "response", _titled("Response to a lasting rise of one", frame)
    if flags.spread:
        frame = result.spread(**_of_units(options))
        yield "spread", _titled("Standard deviation of the units' true effects", frame)
    if flags.shrink:
        frame = result.ame("unit", shrink=True, **_of_units(options))
        yield "shrunk", _titled("Effects by unit, pulled toward the mean", frame)
    if flags.coefficients:
        yield "coefficients", _titled("Mean coefficients", result.coefficients(**asked))
    if flags.baselines:
        yield "baselines", _baselines(result.baselines())
    if flags.ranks:
        frame = result.ranks(flags.max_rank or MAX_RANK)
        yield "ranks", Extra(frame, frame_text(frame))
    if flags.robustness:
        frame = result.robustness()
        yield "robustness", Extra(frame, robustness_text(frame))
    if flags.diagnostics:
        frame = result.diagnostics()
        yield "diagnostics", Extra(frame, diagnostics_text(frame))
    if flags.stress_test:
        yield "stress_test", _stress_test(result, flags)


def _titled(title: str, frame: pd.DataFrame) -> Extra:
    return Extra(frame, f"{title}\n{frame_text(frame)}")


def _of_units(options: dict[str, Any]) -> dict[str, Any]:
    return options_by("unit", options) | {"cluster": options["cluster"]}


def _thinned(frame: pd.DataFrame) -> pd.DataFrame:
    """Every fifth value of each curve's default grid, which is the last of the labels."""
    if len(frame) % GRID_POINTS or frame.iloc[:, list(frame).index("estimate") - 1].nunique() < 3:
        return frame
    return frame[np.arange(len(frame)) % GRID_POINTS % _STEP == 0]


def _effect_curves(result: Result, asked: dict[str, Any]) -> Extra:
    """In the JSON all modifiers share the columns `modifier` and `value`."""
    frames, texts = [], []
    for name in result.modifiers:
        frame = result.effect_curve(modifier=name, **asked)
        texts.append(_titled(f"Effect along {name}", _thinned(frame)).text)
        along = frame.columns[list(frame).index("estimate") - 1]
        frames.append(frame.rename(columns={along: "value"}).assign(modifier=name))
    return Extra(pd.concat(frames, ignore_index=True), "\n\n".join(texts))


def _baselines(frame: pd.DataFrame) -> Extra:
    """The notes go below the table, which they would make too wide."""
    shown = frame.assign(estimator=frame["estimator"].map(ESTIMATOR_TITLES))
    notes = (f"{row.estimator}: {row.note}" for row in shown.itertuples() if row.note)
    table = _titled("Baselines, as plain averages of all cells in use", shown.drop(columns="note"))
    return Extra(frame, paragraphs(table.text, dict.fromkeys(notes)) or table.text)


def _stress_test(result: Result, flags: SimpleNamespace) -> Extra:
    from jaxfcf.study import stress_test

    count = {} if flags.replications is None else {"replications": flags.replications}
    study = stress_test(result, seed=flags.seed, **count)
    return Extra(study.summary(), repr(study))
