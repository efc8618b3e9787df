"""Every ```python block of the README and the manual runs. A ```py block is only shown.

`python -m tests.test_docs PAGE FILE` runs a page, and keeps the file of that name that it writes.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest
from matplotlib import pyplot

import jaxfcf

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run_page(page, folder):
    """The blocks of a page share their names, and an error shows its line in the page."""
    matplotlib.use("agg")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    with contextlib.chdir(folder):
        for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            above = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(above + block[1], str(page), "exec"), names)
    pyplot.close("all")


@pytest.fixture
def float32_at_first():
    """A reader's JAX starts so, and a page that needs float64 must say that."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run(page, tmp_path, float32_at_first, users_broadcasting):
    run_page(page, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in PAGES if "reference" in page.parts)
    assert set(jaxfcf.__all__) - set(re.findall(r"(?m)^::: jaxfcf\.(\w+)", pages)) == set()


def test_the_table_of_statuses_has_them_all():
    page = (ROOT / "docs" / "arrays.md").read_text(encoding="utf-8")
    assert [
        each.name for each in jaxfcf.Status if f"| {each:d} | `{each.name}` |" not in page
    ] == []


def test_the_bibliography_has_every_work_that_is_cited():
    """A work is known by its year, and by the last name before that."""
    entries = (ROOT / "docs" / "bibliography.md").read_text(encoding="utf-8").split("\n- ")
    sources = [*PAGES, *(ROOT / "jaxfcf").rglob("*.py")]
    text = " ".join(path.read_text(encoding="utf-8") for path in sources)
    cited = set(re.findall(r"([A-Z][\w-]*[a-z])(?:'s)?\s+\(((?:19|20)\d\d)\)", text))
    assert len(cited) > 10
    assert [work for work in cited if not any(all(p in e for p in work) for e in entries)] == []


if __name__ == "__main__":
    page, wanted = map(Path, sys.argv[1:])
    with tempfile.TemporaryDirectory() as folder:
        run_page(page, folder)
        shutil.copyfile(Path(folder) / wanted.name, wanted)
