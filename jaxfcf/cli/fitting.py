"""`jaxfcf fit`: from its flags to a result, and from that to the terminal."""

import dataclasses
import sys
from types import SimpleNamespace
from typing import Any

from jaxfcf.cli import settings
from jaxfcf.cli.extras import Extra, extras
from jaxfcf.errors import InputError
from jaxfcf.notices import collected
from jaxfcf.panel import Panel, ReadOptions, build_panel
from jaxfcf.report import (
    Result,
    estimate_panel,
    json_text,
    paragraphs,
    records,
    require_writable,
    result_record,
    results_text,
)


def run(flags: SimpleNamespace) -> None:
    """Nothing is printed until all has succeeded, so that an error is the only output."""
    settings.refuse_idle_flags(flags)
    basis, variance = settings.basis(flags), settings.variance(flags)
    options, written = settings.averaging(flags), ""
    if flags.out is not None:
        require_writable(flags.out)
    with collected() as raised:
        panel = _panel(flags)
        _check_roles_of_questions(panel, flags)
        method = settings.method(flags, basis, is_fred=panel.auxiliary_is_fred)
        result = estimate_panel(
            panel,
            method,
            variance,
            flags.level,
            by_horizon=bool(flags.horizon),
            robustness=flags.robustness is not False,
        )
        main = (result_record if flags.json else results_text)(result, options)
        further = dict(extras(result, options, flags))
        if flags.out is not None:
            paths = result.save(flags.out, **options)
            written = f"Wrote {len(paths)} files to {flags.out}"
    doubts = list(dict.fromkeys([*result.warnings, *raised]))
    if isinstance(main, str):
        print("\n\n".join([main, *(extra.text for extra in further.values())]), flush=True)
    else:
        print(json_text(main | _tables(result, further, flags) | {"warnings": doubts}), flush=True)
    for remark in (paragraphs("Warnings", doubts), paragraphs("Notes", result.notes), written):
        if remark:
            print(f"\n{remark}", file=sys.stderr)


def _panel(flags: SimpleNamespace) -> Panel:
    if flags.auxiliary and flags.auxiliary_file:
        raise InputError("The factors come from --auxiliary or from --auxiliary-file. Give one.")
    names = {field.name for field in dataclasses.fields(ReadOptions)}
    read = {name: value for name, value in vars(flags).items() if name in names}
    return build_panel(
        flags.file,
        outcome=flags.outcome,
        treatment=flags.treatment,
        unit=flags.unit,
        time=flags.time,
        controls=flags.control,
        auxiliary=flags.auxiliary_file or flags.auxiliary,
        instrument=flags.instrument,
        lags=settings.lags(flags.lag or []),
        horizons=settings.horizons(flags.horizon),
        read=ReadOptions(**read),
        modifiers=flags.modifier,
        absorb=flags.absorb,
        weights=flags.weights,
    )


def _check_roles_of_questions(panel: Panel, flags: SimpleNamespace) -> None:
    """A mistyped name is refused before the wait for the fit."""
    if flags.by:
        panel.groups(flags.by)
    if flags.cluster:
        panel.keys(flags.cluster, "cluster")
    if flags.where is not None:
        panel.mask(flags.where)
    if flags.policy and not panel.names_treatments:
        policy = settings.policy(flags.policy)
        panel.evaluate(policy if isinstance(policy, str) else next(iter(policy.values())))


def _tables(result: Result, further: dict[str, Extra], flags: SimpleNamespace) -> dict[str, Any]:
    tables = {name: records(extra.frame) for name, extra in further.items()}
    if flags.instrument:
        tables["first_stage"] = records(result.first_stage(labels=flags.labels))
    return tables
