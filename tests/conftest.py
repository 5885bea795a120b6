"""The tests run in float64 on three CPU devices, with strict promotion and warnings as errors."""

import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, Phase, settings

os.environ["MPLBACKEND"] = "agg"
# The tests mostly wait for the compiler. This keeps XLA's own passes, and skips LLVM's.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

ROOT = Path(__file__).parent.parent
# Tests that compile the same program share it, through the environment with subprocesses too.
CACHE = {
    "jax_compilation_cache_dir": str(ROOT / ".pytest_cache" / "jax"),
    "jax_persistent_cache_min_compile_time_secs": 0.3,
}
for name, value in CACHE.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # shrinking a failure would take minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def lenient():
    """JAX's usual promotion rules, for code that is not the package's."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def data(lenient):
    folder = Path(os.environ.get("JOCFPA_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the measured data are absent: set JOCFPA_DATA to their folder")
    return folder


@pytest.fixture
def compilations():
    """A list that gains an entry each time XLA compiles."""
    seen = []

    def listen(event, _duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
