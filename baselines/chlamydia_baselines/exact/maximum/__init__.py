"""The maximum over p of Q(p) = E g(Binomial(x, p)), which is a polynomial of degree x.

The paper takes this maximum as given. Q can have several peaks, so `action_search` tries methods in
the order of their cost, and each proves its answer to a tolerance or passes the state on.
`diagonal` applies that to all the states that share one g.
"""
