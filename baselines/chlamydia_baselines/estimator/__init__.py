"""A regret for any agent, from the base env's states and the p that arrived there.

Over an episode, the sum of V*(s) − Q*(s, p) has the regret as its mean, whatever chose the p.
"""
