import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "jaxfcf"


@pytest.mark.parametrize("face", sorted(PACKAGE.rglob("__init__.pyi")), ids=lambda f: f.parent.name)
def test_no_name_is_also_a_module(face):
    """Importing the module first would put it in the place of the lazily loaded name."""
    names = re.findall(r"^from \.\S+ import \S+ as (\w+)", face.read_text(), re.MULTILINE)
    assert names
    assert not set(names) & {path.stem for path in face.parent.iterdir()}
