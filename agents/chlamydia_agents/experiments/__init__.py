"""Many runs: agents × scenarios × seeds, searches for settings, and their results."""

from chlamydia_env.support.moved_names import released_names

__getattr__ = released_names(__name__)
