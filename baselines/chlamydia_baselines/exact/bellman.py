"""The Bellman step of Theorem 2, as the paper writes it.

Nothing here is fast. `backward_induction` takes the same step for all states and all p, and the
tests hold it against this one.
"""

from collections.abc import Callable, Iterable
from math import comb

from chlamydia_env.model.death import DeathModel
from chlamydia_env.model.transition import successor

Value = Callable[[int, int], float]  # V(x, y), for a host that is alive


def bellman_step(
    model: DeathModel, value: Value, x: int, y: int, actions: Iterable[float]
) -> float:
    """Return the best Q of a state among these p, given V in the states that it leads to."""
    return max(q_value(model, value, x, y, p) for p in actions)


def q_value(model: DeathModel, value: Value, x: int, y: int, p: float) -> float:
    """Return Q(x, y, p) = E g(j), where j ~ Binomial(x, p) is the number of RBs that divide."""
    return sum(
        comb(x, j) * p**j * (1 - p) ** (x - j) * g_value(model, value, x, y, j)
        for j in range(x + 1)
    )


def g_value(model: DeathModel, value: Value, x: int, y: int, j: int) -> float:
    """Return g(j), which is what a state is worth if j of its RBs divide."""
    rbs, ebs = successor(x, y, j)
    if rbs == 0 or rbs + ebs >= model.capacity:
        return ebs
    death = model.rate_at(rbs, ebs)
    return death * ebs + (1 - death) * value(rbs, ebs)
