"""Asking a user's policy: whether its answers can be relied on, and leaving it as it was."""
