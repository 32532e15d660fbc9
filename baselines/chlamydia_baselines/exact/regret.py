"""The regret as a sum over states, by the performance difference lemma:

V*(1, 0) − V(1, 0) = Σ P(visit s)·(V*(s) − Q*(s, the policy's action in s)).
"""

from collections.abc import Callable

import numpy as np

from chlamydia_env.support.arrays import concatenated
from .forward_pass import ForwardPass
from .optimum import Optimum
from .visits import Visits


def regret_by_state(
    forward: ForwardPass, optimum: Optimum, progress: Callable[[float], None] = lambda share: None
) -> Visits:
    """Run the pass, and return its visits with the optimal p and the regret of each."""
    columns = []
    for (x, y, mass), generation, actions in forward.batches():
        states = x, y, np.full(len(x), generation)
        optimal_p, best = optimum._best(*states)
        regrets = mass * (best - optimum.backup(*states, actions)).clip(0)
        columns.append((*states, mass, actions.mean, optimal_p, regrets))
        if not optimum.model.timed:
            progress((x[-1] + y[-1]) / optimum.model.capacity)
    return Visits(*concatenated(columns))
