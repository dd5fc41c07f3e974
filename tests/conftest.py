import os

# Set before numba loads: an index out of range in any kernel then fails the test instead of reading stray memory.
os.environ["NUMBA_BOUNDSCHECK"] = "1"

from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.support.matching", "tests.support.processes"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
