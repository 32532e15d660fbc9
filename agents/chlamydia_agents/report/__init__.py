"""From results to a page, with its tables and figures."""

from chlamydia_env.support.moved_names import released_names

__getattr__ = released_names(__name__)
