"""The policies that this package brings: rules, and noise on top of any other."""

from chlamydia_env.support.moved_names import released_names

__getattr__ = released_names(__name__)
