"""The public calls that score a policy: they read it, call `exact`, and wrap the result."""
