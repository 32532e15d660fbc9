"""Finished runs: their records, the store that holds them, and the agents loaded from them."""
