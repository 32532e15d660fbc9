"""The env in JAX, for gymnax. It needs the `jax` extra."""

from chlamydia_env.support.optional_imports import require_extra

require_extra("jax")

from chlamydia_env.gymnax.environment import make  # noqa: E402

__all__ = ["make"]
