"""Gauss–Legendre quadratures that are fine enough for Binomial(x, p) as a function of p."""

from functools import cache

import numpy as np
from scipy.special import roots_legendre

from chlamydia_baselines.exact.backup.gaussian_quadrature import NARROWEST
from chlamydia_baselines.exact.backup.state_tables import MAX_CAPACITY
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, Ints

_MAX_NODES = 1024
_GAP = 1.25  # between neighbouring nodes, in binomial standard deviations


@cache
def legendre(count: int) -> tuple[Floats, Floats]:
    """Return Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def nodes_for_binomial(x: Ints, p_at_nodes: Floats) -> float:
    """Return how many nodes resolve Binomial(x, p), given the p at some nodes of the same rule.

    In the angle arcsin √p, a binomial's standard deviation is 1/(2√x), whatever p is.
    """
    gaps = np.abs(np.diff(np.arcsin(np.sqrt(p_at_nodes)))).max(axis=1)
    return float((gaps * 2 * np.sqrt(x)).max() * p_at_nodes.shape[1] / _GAP)


def quadrature(needed: float, fineness: float) -> tuple[Floats, Floats]:
    """Return a rule with at least so many nodes. Counts are multiples of 4, so few are cached."""
    return legendre(4 * int(np.ceil(min(needed, _MAX_NODES) * fineness / 4)))


def can_share_nodes(view: EnvView, std: float) -> bool:
    """Return whether nodes that all states share will do. Otherwise each state gets its own."""
    return std >= NARROWEST and view.encoding.scale <= MAX_CAPACITY
