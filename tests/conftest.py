import os
import tempfile
from pathlib import Path

import jax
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


# These take a fifth off compiling. They change LLVM's effort, and not the program that XLA makes.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    f"--xla_cpu_parallel_codegen_split_count=1 {os.environ.get('XLA_FLAGS', '')}"
)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_num_cpu_devices", 8)  # for meshes; all else runs on the first


def pytest_configure(config):
    """Compiling is most of the suite's time, and many tests compile the same programs."""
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
