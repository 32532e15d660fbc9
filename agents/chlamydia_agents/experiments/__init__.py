"""Many runs: agents × scenarios × seeds, searches for settings, and their results."""
