"""The algorithms, and the settings that they are trained with."""

from chlamydia_env.support.moved_names import released_names

__getattr__ = released_names(__name__)
