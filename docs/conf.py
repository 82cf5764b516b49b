"""Settings of the manual: sphinx-build -W docs build/html"""

import os
import re
import sys
from pathlib import Path
from urllib.request import Request, urlopen

import nbformat
from docutils import nodes

import control_multinoise as mn

sys.path.insert(0, str(Path(__file__).parent))
import notebooks

project, release = "control-multinoise", mn.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "sphinx.ext.mathjax",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
    "numpydoc",
    "myst_nb",
]
exclude_patterns = ["conf.py", "notebooks.py", "_templates", "**.ipynb"]
templates_path = ["_templates"]
html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False
html_static_path, html_css_files = ["_static"], ["manual.css"]
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

MANUALS = {
    "control": "https://python-control.readthedocs.io/en/stable/",
    "matplotlib": "https://matplotlib.org/stable/",
    "numpy": "https://numpy.org/doc/stable/",
    "python": "https://docs.python.org/3/",
    "scipy": "https://docs.scipy.org/doc/scipy/",
}


def is_reachable(manual):
    """Without a network, the manual must still build, only without those links."""
    try:
        with urlopen(Request(f"{manual}objects.inv", headers={"User-Agent": "Sphinx"}), timeout=5):
            return True
    except OSError:
        return False


is_offline = bool(os.environ.get("MANUAL_OFFLINE"))
intersphinx_mapping = {
    name: (url, None) for name, url in MANUALS.items() if not is_offline and is_reachable(url)
}
numpydoc_xref_param_type = True
numpydoc_xref_ignore = {"optional", "default", "of", "or", "and", "system", "systems", "value"}
numpydoc_xref_aliases = {name: f"control_multinoise.{name}" for name in mn.__all__}
numpydoc_xref_aliases |= {
    "goals.GoalCheck": "control_multinoise.goals.GoalCheck",
    "ndarray": "numpy.ndarray",
}

default_role = "py:obj"
add_module_names = autodoc_docstring_signature = numpydoc_show_class_members = False
autodoc_typehints, autodoc_member_order = "none", "bysource"

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_custom_formats = {".md": "notebooks.of_page", ".py": "notebooks.of_script"}
nb_execution_timeout, nb_execution_raise_on_error, nb_execution_in_temp = 600, True, True
nb_merge_streams, nb_output_stderr = True, "remove"  # That is where progress bars go.
# A back end that is set for scripts would keep the kernels' pictures out of the pages.
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"


def call_forms_second(app, what, name, obj, options, lines):
    """As in python-control, some docstrings begin with their call forms. A summary needs prose."""
    short = name.rpartition(".")[2]
    if lines and lines[0].startswith(f"{short}("):
        forms, lines[:] = re.split(rf" or (?={short}\()", lines[0]), lines[2:]
        end = [*lines, ""].index("")
        lines[end:end] = ["", "Call it as " + " or ".join(f"``{x}``" for x in forms) + "."]


def real_signature(app, what, name, obj, options, signature, annotation):
    """numpydoc would show those call forms in place of the keywords."""
    return (signature, annotation) if signature else None


def is_listed_already(app, what, name, obj, skip, options):
    """A property that its class lists under Attributes is not shown twice."""
    if isinstance(obj, property):
        owner = getattr(mn, obj.fget.__qualname__.partition(".")[0], None)
        if re.search(rf"^ *(\w+, )*{name}(, \w+)* : ", owner.__doc__ or "", re.MULTILINE):
            return True
    return None


def offer_notebook(app, doctree, docname):
    """Put each page that has code beside itself as a notebook, with a link under its title."""
    source = Path(app.env.doc2path(docname))
    read = {".md": notebooks.of_page, ".py": notebooks.of_script}.get(source.suffix)
    if read is None or app.builder.format != "html":
        return
    notebook = read(source.read_text(encoding="utf-8"))
    if any(cell.cell_type == "code" for cell in notebook.cells):
        target = Path(app.outdir, f"{docname}.ipynb")
        target.parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, target)
        link = f'<p><a href="{target.name}" download>Download this page as a notebook</a></p>'
        doctree.next_node(nodes.section).insert(1, nodes.raw("", link, format="html"))


def as_plain_text(app, env, node, text):
    """numpydoc's links into a manual that could not be reached."""
    manual, colon, _ = node["reftarget"].partition(":")
    if colon and manual in MANUALS and manual not in intersphinx_mapping:
        return nodes.literal("", text.astext().removeprefix(f"{manual}:"))
    return None


def setup(app):
    # It only copies files, but does not say so, which would make the pages run one at a time.
    mathjax = app.extensions["sphinx-mathjax-offline"]
    mathjax.parallel_read_safe = mathjax.parallel_write_safe = True
    app.connect("missing-reference", as_plain_text, priority=900)
    app.connect("autodoc-process-docstring", call_forms_second, priority=100)
    app.connect("autodoc-process-signature", real_signature, priority=100)
    app.connect("autodoc-skip-member", is_listed_already)
    app.connect("doctree-resolved", offer_notebook)
