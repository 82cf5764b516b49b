"""The source keeps to the layout that docs/methods.md gives."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "control_multinoise"
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
LAYOUT = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8").split("## Source layout")[1]
ROWS = re.findall(r"^\|([\w ]*)\| (`.*?) \|", LAYOUT, re.MULTILINE)
LEVEL = {name: depth for depth, (_, row) in enumerate(ROWS) for name in re.findall(r"`(\w+)", row)}
FIRST_ENGINE = [floor.strip() for floor, _ in ROWS].index("Engines")


def imports(path):
    """The full dotted name of everything that a module imports, inside functions too."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = [*base, *(node.module.split(".") if node.module else ())]
            yield from ([*module, alias.name] for alias in node.names)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.relative_to(PACKAGE).as_posix())
def test_imports_point_down(path):
    own = path.relative_to(PACKAGE).with_suffix("").parts[0]
    for name in imports(path):
        if name[0] == PACKAGE.name:
            assert LEVEL[name[1]] >= LEVEL[own], name
        elif LEVEL[own] >= FIRST_ENGINE and own != "errors":
            assert name[0] not in ("control", "matplotlib"), name


@pytest.mark.parametrize("module", ["driver", "cover"])
def test_the_driver_knows_no_certificate_by_name(module):
    names = imports(PACKAGE / "_proof" / f"{module}.py")
    used = {name[2] for name in names if name[:2] == [PACKAGE.name, "_proof"]}
    assert used <= {"budget", "certificate", "cover", "incumbent", "search"}
