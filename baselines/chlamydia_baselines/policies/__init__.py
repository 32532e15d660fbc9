"""The policies that this package brings: rules, and noise on top of any other."""
