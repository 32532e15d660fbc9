import pytest


@pytest.fixture
def quick_compiling(monkeypatch):
    """For tests of what the JAX env does, which would mostly wait for XLA's optimiser."""
    pytest.importorskip("gymnax")
    import jax

    monkeypatch.setattr("chlamydia_env.gymnax.binomial_inversion._STEPS_A_TURN", 1)
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
