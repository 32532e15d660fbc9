"""Distributions of actions, and how each becomes a finite mixture over p."""
