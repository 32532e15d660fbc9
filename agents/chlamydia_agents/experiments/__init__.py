"""Many runs: agents × scenarios × seeds, and the table of their scores."""
