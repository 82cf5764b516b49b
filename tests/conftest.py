import matplotlib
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
