"""The one backup, Q(x, y, p) = E g(Binomial(x, p)).

`state_tables` builds the sequence g from `rewards`, and `expectations` takes its mean under an
`action_mixture`. The other files are the sums behind that mean, for single p and for densities.
"""
