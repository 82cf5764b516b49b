"""Make a notebook of tutorial.md: python docs/build_tutorial.py [--figures]

With --figures, also run the tutorial and redraw the pictures that it shows.
"""

import json
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent
PICTURE = re.compile(r"^!\[.*\]\((.*)\)\n", re.MULTILINE)


def parts():
    """The tutorial's text and code, in turn."""
    source = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    return re.split(r"^```python\n(.*?)^```\n", source, flags=re.MULTILINE | re.DOTALL)


def notebook():
    """The tutorial in Jupyter's format. Its cells draw their own pictures."""
    cells = []
    for k, part in enumerate(parts()):
        cell = {"cell_type": "markdown", "id": f"cell-{k}", "metadata": {}}
        if k % 2:
            cell.update(cell_type="code", outputs=[], execution_count=None)
        # The semicolon keeps Jupyter from printing the object that a plot returns.
        source = re.sub(r"(\.plot\(.*\))$", r"\1;", PICTURE.sub("", part).strip())
        cells += [{**cell, "source": source}] if source else []
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


def run(folder):
    """Run the code, save each picture under `folder`, and return the variables."""
    names, pieces = {}, parts()
    for code, text in zip(pieces[1::2], pieces[2::2], strict=True):
        with plt.rc_context({"figure.figsize": (6.4, 4)}):
            exec(code, names)
        for picture in PICTURE.findall(text):
            (folder / picture).parent.mkdir(exist_ok=True)
            plt.savefig(folder / picture, dpi=100, metadata={"Software": None})
        plt.close("all")
    return names


if __name__ == "__main__":
    (DOCS / "tutorial.ipynb").write_text(json.dumps(notebook(), indent=1))
    print("wrote", DOCS / "tutorial.ipynb")
    if "--figures" in sys.argv:
        run(DOCS)
