"""The settings of `make docs`. Its pages are README.md and docs/*.md, as GitHub shows them."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "tmu_fem"
extensions = ["myst_parser", "navigation", "formulas", "gallery"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md"]
exclude_patterns = [".*", "build"]  # not even searched
nitpicky = True
highlight_language = "none"
smartquotes = False  # they would turn u'' into a quotation mark

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # named as on GitHub

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = html_copy_source = False
