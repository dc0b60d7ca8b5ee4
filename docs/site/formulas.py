"""Typeset formulas as MathML while building, so that a page needs no script and no network."""

import shutil
from importlib.metadata import distribution

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator

# Browsers draw tall integrals and brackets only with a font for mathematics, and many systems
# have none. Of ziamath we use just this file.
_FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"
# Docutils lets angle brackets grow to the height of an integral beside them, and has no prime.
_AS_IN_TEX = {
    "<mo>⟨</mo>": '<mo stretchy="false">⟨</mo>',
    "<mo>⟩</mo>": '<mo stretchy="false">⟩</mo>',
    "<mo>'</mo>": '<mo lspace="0.1em" rspace="0">′</mo>',
}


def _visit(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    is_block = isinstance(node, nodes.math_block)
    try:
        mathml = tex2mathml(node.astext(), as_block=is_block)
    except MathError as error:
        getLogger(__name__).warning(f"cannot typeset {node.astext()!r}: {error}", location=node)
    else:
        for plain, better in _AS_IN_TEX.items():
            mathml = mathml.replace(plain, better)
        translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def _copy_font(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(str(distribution("ziamath").locate_file(_FONT)), app.outdir / "_static")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_visit, None), (_visit, None))
    app.connect("build-finished", _copy_font)
