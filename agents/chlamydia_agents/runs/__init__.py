"""Finished runs: their folders, and the agents loaded from them."""
