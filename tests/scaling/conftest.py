import jax
import pytest


@pytest.fixture
def to_accelerator(monkeypatch):
    def switch():
        monkeypatch.setenv("JAXBN_SCHEDULE", "accelerator")
        jax.clear_caches()

    yield switch
    jax.clear_caches()
