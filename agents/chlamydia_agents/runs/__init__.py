"""Finished runs: their folders, and the agents loaded from them."""

from chlamydia_env.support.moved_names import released_names

__getattr__ = released_names(__name__)
