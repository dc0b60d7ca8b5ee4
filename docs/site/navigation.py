"""Make the navigation from the README's table of pages. A page that it lacks comes last."""

import re
import shutil

from sphinx.application import Sphinx

_ROW = re.compile(r"^\| \[([^]]+)\]\((docs/[^)#]+)\.md\) \|", re.MULTILINE)


def _add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    if page != app.config.root_doc:
        return
    titles = {name: title for title, name in _ROW.findall(source[0])}
    entries = [f"{title} <{name}>" for name, title in titles.items()]
    entries += sorted(app.env.found_docs - {page, *titles})
    source[0] += "\n".join(["", "```{toctree}", ":hidden:", *entries, "```", ""])


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
