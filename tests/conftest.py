import sys

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import control_multinoise  # noqa: F401  (loads every BLAS before its threads are limited)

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


@pytest.fixture(params=[None, "slycot", "scipy", "no slycot"])
def method(request, monkeypatch):
    """Each back end, and the default one with Slycot's import failing."""
    if request.param == "no slycot":
        monkeypatch.setitem(sys.modules, "slycot", None)
        return None
    return request.param
