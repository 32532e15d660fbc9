"""The table of the states that a policy visits."""

from typing import NamedTuple

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints


class Visits(NamedTuple):
    """Columns with one row for each state that a policy visits from (1, 0).

    `diagnose` fills in `optimal_p` and `regret`, and `true_values` fills in `discounted`. A column
    that a call does not compute is None.

    Attributes:
        x: The number of RBs.
        y: The number of EBs.
        generation: It is 0 unless death depends on it.
        probability: The chance that an episode acts in this state. None does so twice.
        p: The policy's p, or its mean if the policy is random.
        optimal_p: The optimal p.
        regret: What the policy's action loses if all later ones are optimal, times `probability`.
        discounted: The mean of γ to the power of the steps before an episode acts in this state,
            where an episode that never does counts as 0.
    """

    x: Ints
    y: Ints
    generation: Ints
    probability: Floats
    p: Floats
    optimal_p: Floats | None = None
    regret: Floats | None = None
    discounted: Floats | None = None

    @property
    def states(self) -> tuple[Ints, Ints, Ints]:
        """The columns x, y and generation."""
        return self.x, self.y, self.generation


class StoredStateVisits:
    """Opens the visits that `true_values` gave up to release 0.4.0, which had no p."""

    def __new__(  # type: ignore[misc]  # a pickle must name a class, and gets a `Visits`
        cls, x: Ints, y: Ints, generation: Ints, probability: Floats, discounted: Floats
    ) -> Visits:
        return Visits(x, y, generation, probability, np.full(len(x), np.nan), discounted=discounted)
