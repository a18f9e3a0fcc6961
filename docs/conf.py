"""Settings of the manual. `sphinx-build -W docs OUT` builds it, with no network."""

import logging
import re
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx_gallery.sorting import ExplicitOrder

import traceratio

project = "traceratio"
release = traceratio.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.viewcode",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
myst_heading_anchors = 4
smartquotes = False  # The apostrophe in V'AV is a transpose.

default_role = "py:obj"
rst_prolog = ".. currentmodule:: traceratio"
# Some file systems would not tell this page from that of `scatter`.
autosummary_filename_map = {"traceratio.Scatter": "traceratio.Scatter-class"}
autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "examples",
    "filename_pattern": r"\.py",
    "ignore_pattern": r"digits\.py",  # the README's script, which draws nothing
    "within_subsection_order": ExplicitOrder(  # the simplest first
        [
            "important_columns.py",
            "classify_text.py",
            "grouped_trials.py",
            "contrastive_pca.py",
            "marginal_fisher.py",
            "decode_over_time.py",
            "spatial_patterns.py",
            "slow_modes.py",
            "kernel.py",
            "own_graph.py",
            "*",
        ]
    ),
    "notebook_extensions": set(),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
    "abort_on_example_error": True,
}

html_theme = "furo"
html_title = "traceratio"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False

# The theme's highlighter turns on all INFO messages, which would print every solver's route.
logging.getLogger("traceratio").setLevel(logging.WARNING)


def link_to_site(app, name, source):
    """Points the links that serve the repository at the corresponding pages of the site."""
    source[0] = re.sub(r"\]\(\.\./examples/(?!digits)(\w+)\.py\)", r"](examples/\1.rst)", source[0])
    source[0] = source[0].replace("](../examples)", "](examples/index.rst)")


def link_public_names(app, doctree):
    """Turns each public name that a page sets as code into a link to that name's page."""
    for code in list(doctree.findall(nodes.literal)):
        name, parent = code.astext(), code.parent
        is_plain = isinstance(parent, nodes.paragraph)
        if is_plain and (name in traceratio.__all__ or name.startswith("plot.")):
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=f"traceratio.{name}"
            )
            parent.replace(code, link)
            link.append(code)


def skip_scikit_learn(app, what, name, member, skip, options):
    """Leaves the methods that are inherited from scikit-learn to its own manual."""
    return True if str(getattr(member, "__module__", "")).startswith("sklearn") else None


def defining_module(app, module, name):
    """Returns the module that defines a public class, whose `__module__` names the package."""
    package = Path(traceratio.__file__).parent
    for path in package.rglob("*.py"):
        if re.search(rf"^class {name}\b", path.read_text(encoding="utf-8"), re.MULTILINE):
            return ".".join(path.relative_to(package.parent).with_suffix("").parts)
    return None


def setup(app):
    app.connect("viewcode-follow-imported", defining_module)
    app.connect("source-read", link_to_site)
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-skip-member", skip_scikit_learn)
