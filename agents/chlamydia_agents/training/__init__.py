"""Training one agent: planning the run, carrying it out, and storing it."""

from chlamydia_env.support.moved_names import released_names

__getattr__ = released_names(__name__)
