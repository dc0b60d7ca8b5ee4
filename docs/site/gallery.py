"""Fill docs/gallery.md: run each new or changed demo, and show what it draws and prints."""

import ast
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

_ROOT = Path(__file__).parents[2]
_PICTURES = {".png", ".gif"}


def _python(*arguments: str | Path, folder: Path) -> subprocess.CompletedProcess[str]:
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )


def _run(demo: Path, folder: Path) -> str | None:
    """Return what a demo prints when run in a folder of its own, or None if it lacks Gmsh."""
    source, done, printed = demo.read_bytes(), folder / "source.txt", folder / "printed.txt"
    if not done.exists() or done.read_bytes() != source:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        if b"import gmsh" in source and _python("-c", "import gmsh", folder=folder).returncode:
            return None
        getLogger(__name__).info(f"running demos/{demo.name}")
        run = _python(demo, folder=folder)
        if run.returncode:
            getLogger(__name__).warning(f"demos/{demo.name} failed:\n{run.stderr}")
            return run.stdout
        printed.write_text(run.stdout, encoding="utf-8")
        done.write_bytes(source)
    return printed.read_text(encoding="utf-8")


def _section(demo: Path) -> Iterator[str]:
    """Yield the paragraphs of Markdown that show a demo."""
    source, folder = demo.read_text(encoding="utf-8"), _ROOT / "build" / "demos" / demo.stem
    summary = (ast.get_docstring(ast.parse(source)) or "").partition("\n\n")[0]
    yield f"## {demo.name}"
    yield re.sub(r"([*<\[$])", r"\\\1", summary)
    printed = _run(demo, folder)
    if printed is None:
        yield "It was not run, for lack of [Gmsh](install.md#gmsh)."
    for picture in sorted(folder.glob("output/*"), reverse=True):  # a still before its movie
        if picture.suffix in _PICTURES:
            yield f"![What {demo.name} draws](/{picture.relative_to(_ROOT).as_posix()})"
    if printed:
        yield f"```text\n{printed}```"
    yield "<details><summary>The program</summary>"
    yield f"````python\n{source}````"
    yield "</details>"


def _fill(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "docs/gallery":
        for demo in sorted(_ROOT.glob("demos/*.py")):
            source[0] += "\n" + "\n\n".join(_section(demo)) + "\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill)
