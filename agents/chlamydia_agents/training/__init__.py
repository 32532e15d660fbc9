"""Training one agent: planning the run, carrying it out, and storing it."""
