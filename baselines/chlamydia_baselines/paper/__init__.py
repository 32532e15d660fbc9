"""The paper's figures and tables, from exact results."""

from chlamydia_env.support.moved_names import released_names

__getattr__ = released_names(__name__)
