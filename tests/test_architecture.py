"""The folders are layers: imports point only down, and there is no circle among modules."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "control_multinoise"
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path.stem != "__init__"
}
# From the top down. A module may import from its own row, and from the rows below.
LAYERS = [
    "matlab",
    "bdalg blocks builders design diskmargins estimation goals lqg margins mateqn meansquare "
    "network outputfbk simulation statefbk stepresp tradeoff tuning worstcase",
    "_plots",
    "_uncertainty",
    "_arguments",
    "ellipsoid statesp xferfcn",
    "_model",
    "noise parameters",
    "_sysid",
    "_synthesis.statefbk",
    "_synthesis.structured",
    "_synthesis.minimax",
    "_analysis",
    "_analysis.certificates",
    "_analysis.branch_and_bound",
    "_family",
    "_expressions",
    "_lti",
    "_meansquare",
    "_support",
    "_linalg",
    "errors _deadline",
]
LEVELS = {name: level for level, row in enumerate(LAYERS) for name in row.split()}
# These work on arrays alone.
ENGINES = ("_synthesis", "_analysis", "_family", "_expressions", "_lti", "_meansquare", "_linalg")


def level(module):
    return LEVELS[max((x for x in LEVELS if f"{module}.".startswith(f"{x}.")), key=len)]


def imports(module):
    """Our modules that it imports, inside functions too; and the other packages."""
    ours, others = set(), set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            others.update(alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            others.add(node.module.partition(".")[0])
        elif isinstance(node, ast.ImportFrom):
            source = [*module.split(".")[: -node.level], *filter(None, [node.module])]
            for alias in node.names:
                whole = ".".join([*source, alias.name])
                ours.add(whole if whole in MODULES else ".".join(source))
    return ours, others


@pytest.mark.parametrize("module", MODULES)
def test_imports_point_down(module):
    ours, others = imports(module)
    assert [each for each in ours if level(each) < level(module)] == []
    assert PACKAGE.name not in others
    assert "control" not in others or not module.startswith(ENGINES)
    assert "matplotlib" not in others or module.startswith("_plots")


def test_no_modules_import_one_another():
    order = list(TopologicalSorter({x: imports(x)[0] for x in MODULES}).static_order())
    assert sorted(order) == sorted(MODULES)


def test_formulas_know_nothing_of_systems():
    for module in (x for x in MODULES if x.startswith("_model.formulas")):
        assert not any(each.startswith("_model.interconnection") for each in imports(module)[0])


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.glob("_*/**/__init__.py")), ids=lambda x: x.parent.name
)
def test_each_folder_says_what_it_may_import(path):
    assert "import" in ast.get_docstring(ast.parse(path.read_text(encoding="utf-8")))
