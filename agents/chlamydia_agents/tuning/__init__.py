"""Hyperparameter search, on one scenario or on the suite's tuning tasks."""

from chlamydia_env.support.moved_names import released_names

__getattr__ = released_names(__name__)
