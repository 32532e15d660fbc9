"""Hyperparameter search, on one scenario or on the suite's tuning tasks."""
