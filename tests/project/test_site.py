"""What the manual's site needs of the pages. Building it is `make docs`, which takes too long."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_displayed_formulas_survive_markdown():
    pages = [page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md")]
    formulas = [
        found for page in pages for found in re.findall(r"(?s)\n\n\$\$\n(.*?)\n\$\$\n", page)
    ]
    assert 0 < 2 * len(formulas) == sum(len(re.findall(r"(?m)^ *\$\$", page)) for page in pages)
    assert [formula for formula in formulas if re.search(r"\\[^\w ]|\n\n", formula)] == []


def test_the_tools_have_the_same_pins_in_both_files():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    constraints = (ROOT / "constraints.txt").read_text().lower().splitlines()
    assert set(project["optional-dependencies"]["docs"]) <= set(constraints)
