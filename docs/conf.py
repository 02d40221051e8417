"""Sphinx settings."""

import skda

project = "skda"
release = skda.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
numpydoc_show_class_members = False


def skip_routing_methods(*arguments: object) -> bool | None:
    """Leave out scikit-learn's `set_*_request` methods, whose text links to its own manual."""
    return str(arguments[2]).endswith("_request") or None


def setup(app: object) -> None:
    app.connect("autodoc-skip-member", skip_routing_methods)
