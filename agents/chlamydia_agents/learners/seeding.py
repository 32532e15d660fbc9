"""Keeping a run apart from the process around it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from chlamydia_env.support.random_state import preserved_random_state, seed_global_generators

_one_run_at_a_time = threading.RLock()  # SB3 draws from global generators, and Dask uses threads


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators and give torch one thread, so that a seed fixes the result."""
    import torch

    with _one_run_at_a_time, preserved_random_state():
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        seed_global_generators(seed)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
