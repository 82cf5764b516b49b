"""The pages and the examples as notebooks, so that they can stay plain Markdown and Python.

Run as a script, it redraws the pictures that the README and the tutorial show in the repository.
"""

import ast
import re
from pathlib import Path

from nbformat import v4

DOCS = Path(__file__).parent
# A picture right after some code is that code's own, and a notebook draws it anew.
PICTURE = re.compile(r"\A\s*!\[.*\]\((.*)\)\n")
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def _parts(page):
    """Text and code, in turn."""
    return re.split(r"^```python\n(.*?)^```\n", page, flags=re.MULTILINE | re.DOTALL)


def _notebook(parts):
    cells = []
    for k, part in enumerate(parts):
        if k % 2:
            # The semicolon keeps Jupyter from printing the object that a plot returns.
            cells.append(v4.new_code_cell(re.sub(r"(\.plot\(.*\))$", r"\1;", part.strip())))
        elif text := PICTURE.sub("", part).strip():
            cells.append(v4.new_markdown_cell(text))
    return v4.new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


def of_page(page):
    return _notebook(_parts(page))


def of_script(script):
    """The first line of its docstring is the title."""
    tree = ast.parse(script)
    code = script.split("\n", tree.body[0].end_lineno)[-1]
    title, _, text = ast.get_docstring(tree).partition("\n")
    return _notebook([f"# {title.rstrip('.')}\n{text}", code])


def run(page, folder):
    """Run a page's code, save its pictures under `folder`, and return its variables."""
    import matplotlib.pyplot as plt

    names, parts = {}, _parts(page)
    for code, text in zip(parts[1::2], parts[2::2], strict=True):
        with plt.rc_context({"figure.figsize": (6.4, 4)}):
            exec(code, names)
        for picture in PICTURE.findall(text):
            (folder / picture).parent.mkdir(parents=True, exist_ok=True)
            plt.savefig(folder / picture, dpi=100, metadata={"Software": None})
        plt.close("all")
    return names


if __name__ == "__main__":
    run((DOCS.parent / "README.md").read_text(encoding="utf-8"), DOCS.parent)
    run((DOCS / "tutorial.md").read_text(encoding="utf-8"), DOCS)
