"""Training one agent: planning the run, and carrying it out."""
