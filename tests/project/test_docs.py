"""Run the manual's snippets, and check its links and its signatures."""

import inspect
import re
import shlex
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import pytest

import tmu_fem
from tmu_fem.cli import main

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}
SNIPPET = re.compile(r"```(python|sh(?=\ntmu-fem))\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
API = TEXTS["api.md"]


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if SNIPPET.search(text)])
@pytest.mark.usefixtures("rough_pictures")
def test_snippets_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code, shown in SNIPPET.findall(TEXTS[page]):
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
        else:
            assert all(main(shlex.split(line)[1:]) == 0 for line in code.splitlines())
        printed = capsys.readouterr().out
        assert printed == shown or (language == "sh" and not shown)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        target = PAGES[page].parent / (path or page)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", TEXTS[target.name].lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", tmu_fem.__all__)
def test_the_reference_has_every_export_with_its_signature(name):
    match = re.search(rf"^    {name}(\(.*?\))$", API, re.MULTILINE | re.DOTALL)
    if match is None:  # users get these, and do not make them
        assert f"`{name}`" in API
        assert re.search("Solution$|Modes$|Warning$|^Load$|^Linearization$|^Propagator$", name)
        return
    documented = eval(f"lambda {match[1][1:-1]}: None".replace("\n", ""), {"MPI": MPI})
    signatures = (inspect.signature(f).parameters for f in (documented, getattr(tmu_fem, name)))
    shown, real = ([(p.name, p.kind, p.default) for p in s.values()] for s in signatures)
    assert shown == real
