import sys

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

# This also loads every BLAS before threads are limited.
from control_multinoise._analysis import stability_margin

matplotlib.use("Agg")

# The matrices here are small, and test workers that each start threads slow one another down.
threadpool_limits(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def small_budget(monkeypatch):
    """So that the work allowed for a margin runs out, and quickly."""
    monkeypatch.setattr(stability_margin, "FULL", stability_margin.FULL / 60)


@pytest.fixture(params=[None, "slycot", "scipy", "no slycot"])
def method(request, monkeypatch):
    """Each back end, and the default one with Slycot's import failing."""
    if request.param == "no slycot":
        monkeypatch.setitem(sys.modules, "slycot", None)
        return None
    return request.param
