import os

import pytest

# The suite runs one process a core, so more BLAS threads only compete.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The tests compile much and compute little.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")


@pytest.fixture(autouse=True)
def _forget_new_ids():
    """Tests and examples register plants, and Gymnasium warns of an id that is registered twice."""
    import gymnasium as gym

    known = set(gym.registry)
    yield
    for name in set(gym.registry) - known:
        if name.startswith("tddp"):
            del gym.registry[name]


@pytest.fixture(autouse=True)
def _run_without_workers(request, monkeypatch):
    """A worker takes seconds to start, so only the tests that are marked `workers` get real ones."""
    from tddp_scripts.harness import workers

    if not request.node.get_closest_marker("workers"):
        monkeypatch.setattr(
            workers, "_run_locally", lambda configs, _: ((own, workers._attempt(own)) for own in configs)
        )
