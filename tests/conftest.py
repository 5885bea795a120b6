"""The tests run in float64, with strict promotion and warnings as errors.

They run on JAX's default device. Those that count devices, or rely on a CPU's small chunks or its
rounding, take the fixture ``cpus``.
"""

import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, Phase, settings

os.environ["MPLBACKEND"] = "agg"
# Tests start other processes, which must find room on a GPU too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

ROOT = Path(__file__).parent.parent
# Subprocesses get these through the environment.
SHARED_SETTINGS = {
    # The tests mostly wait for the compiler. This keeps XLA's own passes, and skips LLVM's.
    "jax_disable_most_optimizations": True,
    # Tests that compile the same program share it.
    "jax_compilation_cache_dir": str(ROOT / ".pytest_cache" / "jax"),
    "jax_persistent_cache_min_compile_time_secs": 0.3,
}
for name, value in SHARED_SETTINGS.items():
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
# JAX keeps millions of objects, and Python's collector would go through them again and again.
gc.set_threshold(50_000, 20, 100)


@pytest.fixture(scope="module")
def as_users_compile():
    """All optimizations. JAX's caches do not know of the setting, so they are cleared."""
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def cpus():
    """Three CPU devices, of which the first is the default even beside a GPU."""
    with jax.default_device("cpu"):
        yield jax.devices("cpu")


@pytest.fixture
def lenient():
    """JAX's usual promotion rules, for code that is not the package's."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def pyplot():
    """Matplotlib, whose figures are closed afterwards. The test skips without it."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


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
