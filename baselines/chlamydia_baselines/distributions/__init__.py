"""Distributions of actions, and how each becomes a finite mixture over p."""

from chlamydia_env.support.moved_names import released_names

__getattr__ = released_names(__name__)
