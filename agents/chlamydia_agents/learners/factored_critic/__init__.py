"""The agent `factored-critic`: Q-learning with a critic that deaths do not shake."""
