"""Print the tables of docs/performance.md: python tests/benchmarks/run.py [section ...]

Every time is taken beside its peer's in the same run, on one thread unless a row says otherwise.
"""

import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).parents[1]))

import compensators
import data
import dynamics
import performance
import physical
import real_loops
import robustness
import small_loops
import solvers
import specifications
import time_limits

SECTIONS = {
    "dlqr": solvers.against_dlqr,
    "limit": solvers.near_the_limit,
    "algorithms": solvers.algorithms,
    "growth": solvers.growth,
    "sparse": solvers.sparse_terms,
    "mlqg": compensators.mlqg,
    "margins": robustness.margins,
    "published": real_loops.published,
    "ab13md": real_loops.against_ab13md,
    "large": real_loops.large,
    "parameters": physical.parameters,
    "textbook": small_loops.textbook_loops,
    "limits": time_limits.limits,
    "gains": performance.gains,
    "tuning": performance.tuning,
    "column": dynamics.column,
    "goals": specifications.goals,
    "varying": performance.varying,
    "designs": robustness.designs,
    "ellipsoids": data.ellipsoids,
    "lengths": data.lengths,
    "coverage": data.coverage,
    "outputs": data.outputs,
    "simulation": robustness.simulation,
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(SECTIONS)
    if not set(chosen) <= set(SECTIONS):
        sys.exit(f"sections: {', '.join(SECTIONS)}")
    packages = ", ".join(
        f"{p} {version(p)}" for p in ("numpy", "scipy", "control", "slycot", "cvxpy")
    )
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
    for name in chosen:
        with threadpool_limits(None if name == "dlqr" else 1):
            SECTIONS[name]()
