"""The public docstrings are complete, and every example in them prints what it shows."""

import dataclasses
import doctest
import importlib
import inspect
import operator
import pkgutil
import re

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_multinoise as mn
from control_multinoise import matlab

MODULES = [found.name for found in pkgutil.walk_packages(mn.__path__, "control_multinoise.")]


def assumed_names(module):
    """The examples of `matlab` also assume ``from control_multinoise.matlab import *``."""
    names = {"np": np, "ct": ct, "mn": mn}
    if module.startswith(matlab.__name__):
        names |= {name: getattr(matlab, name) for name in matlab.__all__}
    return names


EXAMPLES = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(
        importlib.import_module(name), globs=assumed_names(name)
    )
    if test.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name)
def test_docstring_example(example):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert runner.run(example).failed == 0
    plt.close("all")


@pytest.mark.parametrize("name", mn.__all__)
def test_public_name_is_documented(name):
    assert getattr(mn, name).__doc__


def sections(obj):
    """The text under each numpydoc heading."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(obj.__doc__ or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(text):
    """Each entry of a section, as its first line and its indented description."""
    return re.findall(r"^(\S.*)\n?((?: +.*\n?|\n)*)", text, flags=re.M)


def described(text):
    """The names in a section that have both a type and a description."""
    return {
        name.lstrip("*")
        for head, description in entries(text)
        if description.strip() and re.search(r" : (?!optional)\S", head)
        for name in head.partition(" : ")[0].split(", ")
    }


def arguments(obj):
    """Those of the signature. Call forms on the docstring's first line stand for `*args`."""
    names = set(inspect.signature(obj).parameters) - {"self"}
    first = (obj.__doc__ or "").partition("\n")[0]
    if not first.startswith(f"{obj.__name__}("):
        return names
    # Literals, such as "s" and a matrix of systems, are no names.
    forms = re.sub(r'"\w"|\[\[.*\]\]', "", first)
    return names - {"args"} | set(re.findall(r"\w+", " ".join(re.findall(r"\((.*?)\)", forms))))


PUBLIC = {name: getattr(mn, name) for name in mn.__all__}
PUBLIC |= {f"goals.{name}": getattr(mn.goals, name) for name in mn.goals.__all__}
FUNCTIONS = [name for name, obj in PUBLIC.items() if inspect.isfunction(obj)]
CLASSES = [
    name for name, obj in PUBLIC.items() if inspect.isclass(obj) and not issubclass(obj, Exception)
]
# Users make the classes that have a constructor of their own. The others are results.
RESULTS = [
    name
    for name in CLASSES
    if "__init__" not in vars(PUBLIC[name]) or dataclasses.is_dataclass(PUBLIC[name])
]
CONSTRUCTED = [name for name in CLASSES if name not in RESULTS]
# A Parameter's methods are only there for NumPy's functions to call.
METHODS = {
    f"{name}.{key}": method
    for name in CLASSES
    for key, method in inspect.getmembers(PUBLIC[name], inspect.isfunction)
    if name != "Parameter" and key[0] != "_" and method.__module__.startswith(mn.__name__)
}
PUBLIC |= METHODS


@pytest.mark.parametrize("name", [*FUNCTIONS, *CONSTRUCTED, *METHODS])
def test_every_argument_has_a_type_and_a_description(name):
    obj = PUBLIC[name]
    assert not arguments(obj) - described(sections(obj).get("Parameters", ""))


@pytest.mark.parametrize("name", [*FUNCTIONS, *METHODS])
def test_what_is_returned_is_described(name):
    returned = entries(sections(PUBLIC[name]).get("Returns", ""))
    assert returned
    assert all(description.strip() for _, description in returned)


@pytest.mark.parametrize("name", RESULTS)
def test_every_listed_attribute_has_a_type_and_a_description(name):
    listed = entries(sections(PUBLIC[name]).get("Attributes", ""))
    assert listed
    assert all(" : " in head and description.strip() for head, description in listed)


@pytest.mark.parametrize("name", [*FUNCTIONS, *CLASSES])
def test_see_also_names_things_that_exist(name):
    related = entries(sections(PUBLIC[name]).get("See Also", ""))
    assert related
    for head, _ in related:
        for target in head.partition(" : ")[0].split(", "):
            owner = ct if target.startswith("control.") else mn
            assert operator.attrgetter(target.removeprefix("control."))(owner)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_has_an_example(name):
    assert ">>>" in sections(PUBLIC[name]).get("Examples", "")
