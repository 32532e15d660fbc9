"""The regret as a sum over states, by the performance difference lemma:

V*(1, 0) − V(1, 0) = Σ P(visit s)·(V*(s) − Q*(s, the policy's action in s)).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints, concatenated
from .forward_pass import ForwardPass
from .optimum import Optimum


class Visits(NamedTuple):
    """Columns with one row for each state that the policy visits."""

    x: Ints
    y: Ints
    generation: Ints  # 0 unless death depends on it
    probability: Floats
    p: Floats  # the policy's; its mean if the policy is random
    optimal_p: Floats
    regret: Floats


def regret_by_state(
    forward: ForwardPass, optimum: Optimum, progress: Callable[[float], None] = lambda share: None
) -> Visits:
    """Run the pass, and weigh each state's regret by its visits."""
    columns = []
    for (x, y, mass), generation, actions in forward.batches():
        states = x, y, np.full(len(x), generation)
        optimal_p, best = optimum._best(*states)
        regrets = mass * (best - optimum.backup(*states, actions)).clip(0)
        columns.append((*states, mass, actions.mean, optimal_p, regrets))
        if not optimum.model.timed:
            progress((x[-1] + y[-1]) / optimum.model.capacity)
    return Visits(*concatenated(columns))
