import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf
from jaxfcf.cli import main
from jaxfcf.cli.choices import RULES
from jaxfcf.report.ranks import rules_by_name
from jaxfcf.study import tables

from .report.sample import UNITS, averaged, fit, macro, panel, slopes

ROOT = Path(__file__).parents[1]
ROLES = "--unit place --time year --outcome y --treatment d --control c"
FIT = f"fit panel.csv {ROLES} --control e --auxiliary-file macro.csv --degree 2 --rank 2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Commands run in a folder of their own, and leave no setting behind."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFCF_CACHE", "off")
    monkeypatch.setattr("gc.set_threshold", lambda *_: None)
    panel().to_csv("panel.csv", index=False)
    macro().to_csv("macro.csv")


@pytest.fixture
def run(capsys):
    def run(line, *more, status=0):
        with pytest.raises(SystemExit) as end:
            main([*line.split(), *map(str, more)])
        output = capsys.readouterr()
        assert end.value.code == status, output.err
        return output

    return run


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def in_new_process(*arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def test_help_imports_nothing_heavy():
    ended = in_new_process("-X", "importtime", "-m", "jaxfcf", "fit", "--help")
    assert "--treatment" in ended.stdout
    assert not re.search(r"\| +(jax|numpy|pandas|matplotlib)$", ended.stderr, re.MULTILINE)


def test_help_and_manual_name_every_rule_and_flag(run):
    assert re.split(", | or ", RULES) == list(rules_by_name(8))
    manual = (ROOT / "docs" / "command-line.md").read_text()
    for command in ("demo", "fit", "replicate"):
        for flag in set(re.findall(r"(?<= )--[a-z-]+", run(f"{command} --help").out)) - {"--help"}:
            assert re.search(rf"{flag}\b", manual), flag


def test_a_real_process_prints_json_alone_and_fills_its_cache():
    variables = {"JAXFCF_CACHE": "cache", "JAXFCF_ALWAYS_COMPILE": "1"}  # or nothing would compile
    ended = in_new_process("-m", "jaxfcf", *FIT.split(), "--json", **variables)
    assert ended.stderr == ""
    assert strict_json(ended.stdout)["overall"]["estimate"] == pytest.approx(
        averaged(slopes(panel())), rel=1e-8
    )
    assert any(Path("cache").glob("*-cache"))


def test_a_cache_that_cannot_be_made_is_harmless(run, monkeypatch):
    monkeypatch.setenv("JAXFCF_CACHE", "panel.csv/cache")
    assert run(FIT).err == ""


def test_the_demo_finds_the_truth(run):
    rows = re.findall(r"^(?:overall|\w+ \d+)((?: +-?[\d.]+){5})$", run("demo").out, re.MULTILINE)
    truth, estimate, error, *_ = np.array([row.split() for row in rows], dtype=float).T
    assert len(rows) == 7
    assert (abs(estimate - truth) < 3 * error).all()
    assert abs(estimate[0] - truth[0]) < 0.05


def test_json_has_null_for_what_was_left_out(run):
    data = panel()
    data.loc[data["place"] == "NA", "d"] = 1.0
    data.to_csv("panel.csv", index=False)
    output = run(f"{FIT} --json")
    record = strict_json(output.out)
    assert (record["rank"], record["units_used"], len(record["by_time"])) == (2, 7, 30)
    effects = {row["place"]: row["estimate"] for row in record["by_unit"]}
    assert list(effects) == UNITS
    assert effects.pop("NA") is None
    assert effects == pytest.approx(averaged(slopes(panel()), "unit").drop("NA").to_dict())
    assert "'NA': its treatment is constant" in output.err


def test_text_output_and_files(run):
    output = run(f"{FIT} --ranks --max-rank 4 --diagnostics --out new/folder")
    for part in (f"{averaged(slopes(panel())):.4f}", "growth-ratio", "Serial correlation"):
        assert part in output.out
    assert Path("new/folder/curve.png").is_file()


@pytest.mark.parametrize(
    ("flags", "changes", "options"),
    [
        (
            "--variance hc --level 0.8 --scope units --weight size --horizon 0-1",
            {"variance": fcf.HC(), "level": 0.8, "horizons": [0, 1]},
            {"scope": "units", "unit_weights": "size"},
        ),
        (
            "--instrument s --instrument d+s --trim 0.25",
            {"instrument": ["s", "d+s"]},
            {"trim": 0.25},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_flags_mean_what_python_means(run, flags, changes, options):
    record = strict_json(run(f"{FIT} {flags} --json").out)
    found = pd.DataFrame(record.get("by_horizon", [record["overall"]]), dtype=float)
    expected = fit(panel(), **changes).ame(**options).replace(np.inf, np.nan)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def assert_same_rows(records, frame):
    found = pd.DataFrame(records).astype(frame.dtypes)
    pd.testing.assert_frame_equal(found, frame.replace(np.inf, np.nan), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")
def test_questions_are_asked_of_the_chosen_cells_and_groups(run):
    asked = "--by size>4.5 --where year>=1990 --contrast reference --policy d+1 --local"
    record = strict_json(run(f"{FIT} {asked} --coefficients --json").out)
    cells = slopes(panel())
    late = cells[cells.index.get_level_values("year") >= 1990]
    assert record["overall"]["estimate"] == pytest.approx(averaged(late), rel=1e-8)
    result, options = fit(panel()), {"by": "size>4.5", "where": "year>=1990"}
    assert_same_rows(record["by_group"], result.ame(**options))
    assert_same_rows(record["contrasts"], result.ame(**options, contrast="reference"))
    assert_same_rows(record["policy"], result.effect("d+1", **options))
    assert_same_rows(record["slope"], result.curve(derivative=1, local=True, **options))
    assert_same_rows(record["coefficients"], result.coefficients(**options))


@pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")
def test_the_response_over_time_and_the_effect_along_a_modifier(run):
    flags = f"fit panel.csv {ROLES} --control lag(y,1) --modifier s --rank 1 --no-augment"
    record = strict_json(run(f"{flags} --response 3 --effect-curve --json").out)
    roles = {"unit": "place", "time": "year", "outcome": "y", "treatment": "d", "modifiers": ["s"]}
    result = fcf.estimate(
        "panel.csv", **roles, controls=["c", "lag(y,1)"], factors=fcf.PCA(1), augment=False
    )
    assert_same_rows(record["response"], result.response(3))
    along = result.effect_curve().rename(columns={"s": "value"}).assign(modifier="s")
    assert_same_rows(record["effect_curve"], along)


def test_a_cumulative_response_sums_from_horizon_0_and_placebos_are_tested(run):
    run(f"{FIT} --horizon -1-1 --cumulative --out out")
    record = strict_json(Path("out/result.json").read_text())
    ahead = panel().assign(y=lambda rows: rows.groupby("place")["y"].shift(-1))
    sums = np.cumsum([averaged(slopes(each)) for each in (panel(), ahead)])
    np.testing.assert_allclose([row["estimate"] for row in record["by_horizon"]], sums, rtol=1e-8)
    assert record["placebo"][0]["restrictions"] == 1
    assert f"| Effect at horizon 1 | {sums[1]:.3f} |" in Path("out/table.md").read_text()


def test_a_doubt_about_a_question_is_said_once_and_is_in_the_json(run):
    output = run(f"{FIT} --by size>4.5 --where size>4.5 --json --coefficients")
    (doubt,) = (line for line in strict_json(output.out)["warnings"] if "belongs there" in line)
    assert " ".join(output.err.split()).count(doubt) == 1


def test_a_stacked_file_with_codes_gives_the_clean_numbers_under_its_own_labels(run):
    clean = panel()
    clean.loc[3, "y"] = np.nan
    stacked = clean.melt(["place", "year"], var_name="what", value_name="size_of").fillna(-999)
    stacked.assign(year="YR" + stacked["year"].astype(str)).to_csv("panel.csv", index=False)
    flags = "--missing -999 --variable-column what --value-column size_of --labels original"
    record = strict_json(run(f"{FIT} {flags} --json").out)
    assert record["overall"]["estimate"] == pytest.approx(averaged(slopes(clean)), rel=1e-8)
    assert record["by_time"][0]["year"] == "YR1981"


def test_baselines_and_the_stress_test_are_printed(run, monkeypatch):
    """Both are slow to compile and have tests of their own, so their answers are given here."""
    rows = {"estimator": ["two_way", "cce_pooled"], "estimate": [0.25, np.nan]}
    frame, calls = pd.DataFrame(rows | {"note": ["", "Too few dates."]}), []
    monkeypatch.setattr(fcf.Result, "baselines", lambda _: frame)

    class Study:
        def __init__(self, result, **settings):
            calls.append((result.units_used, settings))

        def summary(self):
            return pd.DataFrame({"coverage": [0.5]})

    monkeypatch.setattr("jaxfcf.study.stress_test", Study)
    assert re.search(
        r"Two-way fixed effects +0.2500\n.*\n- CCE pooled: Too few dates",
        run(f"{FIT} --baselines").out,
    )
    record = strict_json(run(f"{FIT} --stress-test --replications 7 --seed 3 --json").out)
    assert record["stress_test"] == [{"coverage": 0.5}]
    assert calls == [(8, {"seed": 3, "replications": 7})]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"augment": None, "slopes": "unit"}),
        ("--augment --slopes common", {"augment": True, "slopes": "common"}),
        ("--no-augment", {"augment": False}),
        ("--horizon -3--2,0-1", {"shape": ([-3, -2, 0, 1], 30)}),
        ("", {"basis": fcf.Polynomial(1), "factors": fcf.PCA(), "variance": fcf.EWC()}),
        ("--no-intercept --jackknife", {"intercept": False, "correction": "jackknife"}),
        ("--variance parzen --bandwidth 3", {"variance": fcf.HAC("parzen", 3)}),
        ("--variance bootstrap --draws 99 --seed 5", {"variance": fcf.Bootstrap(5, 99)}),
        ("--degree auto", {"basis": "auto"}),
        ("--spline 2", {"basis": fcf.BSpline(2)}),
        ("--rank PC1 --max-rank 5", {"factors": fcf.PCA(fcf.BaiNg("pc1", 5))}),
        (
            "--standardize --max-iterations 9",
            {"factors": fcf.PCA(standardize=True, max_iterations=9)},
        ),
        ("--constant", {"factors": fcf.PCA(constant=True)}),
        ("--factors averages --constant", {"factors": fcf.CrossSectionAverages(constant=True)}),
        ("--factors observed", {"factors": fcf.Observed()}),
        ("--lasso --max-selected 3", {"selection": fcf.Lasso(3)}),
        (
            "--variance qs --bandwidth andrews --cross-correlated",
            {"variance": fcf.HAC("qs", "andrews", cross_correlated=True)},
        ),
        ("--lag y=2 --lag d=1,4-5", {"controls": ("c", "y, 1", "y, 2", "d, 1", "d, 4", "d, 5")}),
        ("--horizon 0,2 --horizon 5-6 --start 1990 --end 1999", {"shape": ([0, 2, 5, 6], 10)}),
    ],
)
def test_flags_become_settings(run, monkeypatch, flags, expected):
    seen = {}

    def record(panel, method, variance, *_, **__):
        seen.update(
            method._asdict(), variance=variance, shape=(list(panel.outcomes), len(panel.dates))
        )
        seen["controls"] = tuple(n.removeprefix("lag(").rstrip(")") for n in panel.control_names)
        raise fcf.InputError("seen")

    monkeypatch.setattr("jaxfcf.cli.fitting.estimate_panel", record)
    run(f"fit panel.csv {ROLES} {flags}", status=2)
    assert {name: seen[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"fit nothing.csv {ROLES}", "nothing.csv does not exist"),
        (f"{FIT} --control sizes", "Did you mean 'size'?"),
        (f"{FIT} --rank 99", "at most 16 factors"),
        (f"{FIT} --rank best", "--rank must be a whole number, growth-ratio"),
        (f"{FIT} --degree two", "--degree must be a whole number, or auto"),
        (f"{FIT} --degree 0", "degree must be a whole number of at least 1"),
        (f"{FIT} --degree 100000", "30 dates"),
        (f"{FIT} --lag y", "--lag must be like y=3"),
        (f"{FIT} --horizon 3-1", "--horizon takes whole numbers"),
        (f"{FIT} --horizon 0-99999999999", "--horizon takes whole numbers"),
        (f"{FIT} --lag y=-1", "--lag takes whole numbers"),
        (f"{FIT} --contrast equal", "--contrast applies only with --by"),
        (f"{FIT} --replications 9", "--replications applies only with --stress-test"),
        (f"{FIT} --by sizes", "Did you mean 'size'?"),
        (f"{FIT} --where year=1990", "equality is written =="),
        (f"{FIT} --cluster d>1", "must group whole units"),
        (f"{FIT} --cumulative", "--horizon 0-4"),
        (f"{FIT} --cumulative-level", "neither a FRED series nor diff"),
        (f"{FIT} --long-run", "--lag"),
        (f"{FIT} --level 95", "between 0 and 1"),
        (f"{FIT} --draws 99", "--draws applies only with --variance bootstrap"),
        (f"{FIT} --factors averages", "--rank applies only with --factors pca"),
        (f"{FIT} --auxiliary s", "--auxiliary or from --auxiliary-file"),
        (f"{FIT} --decimal ;", "--decimal"),
        (f"{FIT} --out panel.csv/results", "is a file, not a folder"),
        (f"{FIT} --trim 0.5 --json", "trim is the share"),
        ("replicate --replications 0", "replications"),
        ("replicate --out .", "names the folder"),
    ],
)
def test_bad_input_gives_one_message(run, line, message):
    output = run(line, status=2)
    assert output.out == ""
    assert output.err.startswith("Error: ")
    assert output.err.count("\n") == 1
    assert message in output.err


@pytest.mark.parametrize("line", ["fit panel.csv", f"{FIT} --variance best", "replicate --table 7"])
def test_bad_usage_exits_with_2(run, line):
    assert "Error: " in run(line, status=2).err


@pytest.mark.parametrize(
    ("file", "flags", "said"),
    [
        (
            "fred_md_2019-09.csv",
            "--outcome UNRATE --treatment FEDFUNDS --start 1960:03 --end 2014:12",
            ["126 standardised series", "'UNRATE', 'FEDFUNDS'", "'1980-03'", "--keep-outliers"],
        ),
        (
            "climate_growth.csv",
            "--unit iso --time year --outcome growthWDI --treatment UDel_temp_popweight "
            "--auxiliary growthWDI --factors averages --constant",
            ["166 of 201", "'COD', 'JAM', 'ROU', 'TWN'", "'growthWDI' is always missing"],
        ),
        (
            "penn_world.dta",
            "--unit id --time year --outcome log_rgdpo --treatment log_ck --control log_hc "
            "--control log_ngd",
            ["93 of 93", "'1960': 'log_ngd' is missing"],
        ),
    ],
)
def test_real_files_say_what_was_left_out(run, data_dir, file, flags, said):
    text = " ".join("".join(run(f"fit {flags}", data_dir / file)).split())
    assert [part for part in said if part not in text] == []


@pytest.fixture
def replicated(monkeypatch):
    """The study is replaced by its published result, and its arguments are recorded."""
    published, calls = tables.published().query("table in (1, 3)").reset_index(drop=True), []
    published.attrs["mcse"] = (published.drop(columns=tables.KEYS) * 0 + 0.01).to_dict("list")
    monkeypatch.setattr(tables, "replicate", lambda *given: calls.append(given) or published)
    return published, calls


def test_replicate_passes_its_flags_on_and_writes_the_rows(run, replicated):
    published, calls = replicated
    flags = "--replications 50 --seed 4 --checkpoint kept --batch-size 10 --device cpu"
    assert "Table 3" in run(f"replicate --table 3 --table 1 {flags} --out rows.csv").out
    assert calls == [([1, 3], 50, 4, Path("kept"), 10, "cpu")]
    pd.testing.assert_frame_equal(pd.read_csv("rows.csv"), published)


def test_only_the_first_process_of_a_cluster_reports(run, replicated, monkeypatch):
    _, calls = replicated
    monkeypatch.setattr("jaxfcf.study.engine.cluster.join_cluster", lambda: calls.append("joined"))
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    assert run("replicate --distributed --out rows.csv").out == ""
    assert calls == ["joined", ([1, 2, 3, 4, 5, 6], 8000, 0, None, None, None)]
    assert not Path("rows.csv").exists()


def test_an_interrupted_replication_says_how_to_resume(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt("Run it again to resume.")

    monkeypatch.setattr("jaxfcf.study.tables.replicate", interrupt)
    assert run("replicate", status=130).err == "Run it again to resume.\n"
