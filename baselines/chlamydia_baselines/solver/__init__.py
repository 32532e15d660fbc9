"""The public calls that solve an env: they read it, call `exact`, and wrap the result."""
