import os
import tempfile
from pathlib import Path

import jax
import jaxlib
import pytest
from hypothesis import HealthCheck, settings

import jaxbn
from tests import models

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# Compiling is most of the suite's time, and these make it three times faster. To test the code that
# users get, set JAXBN_TEST_OPTIMISED=1.
if not os.environ.get("JAXBN_TEST_OPTIMISED"):
    if jaxlib.__version__.startswith("0.10."):
        os.environ["XLA_FLAGS"] = (
            f"--xla_cpu_use_fusion_emitters=false {os.getenv('XLA_FLAGS', '')}"
        )
    jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_num_cpu_devices", 8)  # for meshes; all else runs on the first


def pytest_configure(config):
    """Many tests compile the same programs."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings_of_workers_racing = "ignore:Error (reading|writing) persistent compilation cache"
        config.addinivalue_line("filterwarnings", warnings_of_workers_racing)


@pytest.fixture(scope="session", autouse=True)
def _private_cache():
    """Keeps the command line's compilation cache out of the user's home."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", folder)
        yield


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """A process can map only so many compiled programs."""
    yield
    jax.clear_caches()


@pytest.fixture
def optimised():
    """For a test that runs for far longer than it compiles."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def fire():
    return jaxbn.example("fire_alarm")


@pytest.fixture
def r():
    return models.cause_and_effect()


@pytest.fixture(scope="session")
def corpus():
    folder = Path(os.environ.get("JAXBN_CORPUS", Path(__file__).parents[2] / "shared" / "corpus"))
    if not folder.is_dir():
        pytest.skip("the corpus of other people's files is absent; set JAXBN_CORPUS to its folder")
    return folder
