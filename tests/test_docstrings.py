"""Every example in a docstring runs, and prints what it shows."""

import doctest
import importlib
import pkgutil

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_multinoise as mn

MODULES = [found.name for found in pkgutil.walk_packages(mn.__path__, "control_multinoise.")]
EXAMPLES = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(
        importlib.import_module(name), globs={"np": np, "ct": ct, "mn": mn}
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
