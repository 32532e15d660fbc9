"""An exact binomial draw from one uniform number, in float32.

It starts at the mode m, and subtracts the masses of m, m + 1, m − 1, m + 2, ... from the uniform
number until that is used up. Each mass is its inner neighbour's times a ratio. With
S(k) = log k! − (k log k − k) and d = m − np, the logarithm of the mode's own mass is

    S(n) − S(m) − S(n − m) − m·log(1 + d/np) − (n − m)·log(1 − d/nq),

in which no term is large, so that float32 loses nothing to cancellation.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

MAX_COUNT = 2**15  # of both samplers: the error of JAX's own grows with the count
_STEPS_A_TURN = 8  # to each side. Under vmap every turn of the loop has a cost of its own
_NEGLIGIBLE_MASS = 1e-10


class _Walk(NamedTuple):
    distance: jax.Array  # from the mode
    above: jax.Array  # the masses at that distance
    below: jax.Array
    left: jax.Array  # of the uniform number
    taken: jax.Array  # how many masses beside the mode's were subtracted before it was used up


def binomial(uniform: jax.Array, count: jax.Array, p: jax.Array) -> jax.Array:
    """Turn a number that is uniform on [0, 1) into a draw from Binomial(count, p)."""
    n = count.astype(jnp.float32)
    rare = jnp.minimum(p, 1 - p)
    mode = jnp.floor((n + 1) * rare)
    odds = rare / (1 - rare)
    inverse_odds = jnp.where(mode > 0, (1 - rare) / rare, 0)

    def goes_on(walk: _Walk) -> jax.Array:
        return (walk.left >= 0) & (walk.above + walk.below > _NEGLIGIBLE_MASS)  # false for NaN

    def turn(walk: _Walk) -> _Walk:
        distance, above, below, left, taken = walk
        for _ in range(_STEPS_A_TURN):
            above *= odds * (n - mode - distance) / (mode + distance + 1)
            below *= inverse_odds * (mode - distance) / (n - mode + distance + 1)
            takes_above = (left >= 0).astype(jnp.float32)
            takes_below = (left - above >= 0).astype(jnp.float32)
            taken += takes_above + takes_below
            left = left - above - below
            distance += 1
        return _Walk(distance, above, below, left, taken)

    mass = _mass_at_mode(n, mode, rare)
    zero = jnp.zeros_like(n)
    start = _Walk(distance=zero, above=mass, below=mass, left=uniform - mass, taken=zero)
    end = jax.lax.while_loop(goes_on, turn, start)
    taken = end.taken.astype(jnp.int32)
    ends_above = taken & 1  # the walk alternates, and begins above the mode
    offset = jnp.where(ends_above, taken // 2 + 1, -(taken // 2))
    # Rounding can leave the masses short of 1 by about 1e-6. The mode gets that rest.
    drawn = mode.astype(jnp.int32) + jnp.where(end.left < 0, offset, 0)
    return jnp.where(p > 0.5, count - drawn, drawn)


def _mass_at_mode(n: jax.Array, mode: jax.Array, p: jax.Array) -> jax.Array:
    """Return the chance of the likeliest outcome, by the formula at the top of this file."""
    remainder = jnp.asarray(_stirling_remainders())
    mean = n * p
    whole, part, rest = (remainder[k.astype(jnp.int32)] for k in (n, mode, n - mode))
    successes = jnp.where(mode > 0, mode * jnp.log1p((mode - mean) / mean), 0)
    failures = jnp.where(mode < n, (n - mode) * jnp.log1p((mean - mode) / (n - mean)), 0)
    return jnp.exp(whole - rest - part - successes - failures)


@cache
def _stirling_remainders() -> NDArray[np.float32]:
    """Return S(k) for every count."""
    k = np.arange(MAX_COUNT + 1.0)
    return (gammaln(k + 1) - xlogy(k, k) + k).astype(np.float32)
