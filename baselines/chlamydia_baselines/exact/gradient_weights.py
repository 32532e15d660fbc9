"""The gradient of the expected discounted return from (1, 0), by the policy gradient theorem:

    ∇ V(1, 0) = Σ over states of discounted visits · ∇ E Q(state, p),   with Q held fixed.

So each number that a policy gives in each state has a weight. The chain rule does the rest.
"""

from collections.abc import Callable

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints, concatenated, take
from .backup.action_mixture import Mixture
from .backup.expectations import Integrals, integrals, slopes
from .policy_values import PolicyValues, visited_blocks
from .visits import Visits

Weights = dict[str, Floats]  # by the name of a parameter, with a row for each state
# A chooser that can also turn Q's integrals into the derivatives of its mean by each parameter.
DifferentiableChooser = Callable[[Ints, Ints, int], tuple[Mixture, Callable[[Integrals], Weights]]]


def state_weights(
    values: PolicyValues,
    visits: Visits,
    choose: DifferentiableChooser | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> Weights:
    """Return the weight of each parameter in each visited state, and fill `values` on the way.

    Without `choose`, the policy is deterministic, and its one parameter is the visited `p`.
    """
    parts, order = [], []
    for block, importance, rows in visited_blocks(visits, 0):
        x, y, low, generation = block
        if choose is None:
            actions = Mixture.certain(visits.p[rows])
            g = values.fill_block(block, actions)
            parts.append({"p": slopes(g, x + y - low, x, actions.p)})
        else:
            actions, derivatives = choose(x, y, generation)
            g = values.fill_block(block, actions, importance=importance, only_small=True)
            of_q = integrals(g, x + y - low, x, actions, importance, every_point=True)
            values.store(x, y, generation, of_q.mean(actions))
            parts.append(derivatives(of_q))
        order.append(rows)
        progress(sum(map(len, order)) / len(visits.x))
    by_state = take(concatenated(parts), np.concatenate(order).argsort())
    return {name: visits.probability[:, None] * part for name, part in by_state.items()}
