"""Showing an episode, as text, as a picture or in a window."""

from chlamydia_env.support.moved_names import released_names

__getattr__ = released_names(__name__)
