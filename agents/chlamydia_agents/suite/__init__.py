"""An experiment with fixed tasks, seeds and budgets, the check of that, and its leaderboard."""
