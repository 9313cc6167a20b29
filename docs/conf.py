"""Sphinx's settings. `make docs` builds the site, which needs no network to be built or read."""

from docutils import nodes
from latex2mathml.converter import convert

from fedsitl import __version__

project, release = "fedsitl", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
highlight_language = "none"

default_role = "literal"  # docstrings put code between single backticks
autodoc_typehints = "none"  # the docstrings say more than the types do
autodoc_member_order = "bysource"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fedsitl {release}"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


def _write_inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _write_block(writer, node):
    formula = convert(node.astext(), display="block")
    writer.body.append(f'<div style="overflow-x: auto; padding: 0.5em 0">{formula}</div>')
    raise nodes.SkipNode


def _without_pydantics_signature(_app, what, _name, thing, _options, _signature, _returned):
    return ("", None) if what == "class" and hasattr(thing, "model_fields") else None


def setup(app):
    # Browsers draw MathML by themselves, so no script has to be fetched.
    app.add_html_math_renderer("mathml", (_write_inline, None), (_write_block, None))
    app.connect("autodoc-process-signature", _without_pydantics_signature)
