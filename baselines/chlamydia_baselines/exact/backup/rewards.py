"""Rewards and a discount, in the form that the backup needs.

A step that arrives with y EBs is worth at_end[y] if the episode ends there, and otherwise
going_on[y] + γ·W, where W is the table's entry for the new state. For a terminal reward, W is V.

A dense reward a·(new EBs) + b depends on where the step began, which would give each state of a
diagonal a sequence g of its own. The tables therefore hold W = V + a·y, for which it does not.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from chlamydia_env.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Rewards:
    """What a step pays, by the EBs that it arrives with, and the discount."""

    at_end: Floats
    going_on: Floats
    gamma: float = 1.0
    paid_per_eb: float = 0.0  # the a of a dense reward
    excess: Floats | None = None  # by a step's new EBs: what a dense reward pays beyond a and b
    on_arrival: Floats | None = None  # a table: what reaching each state alive pays besides

    @cached_property
    def is_linear(self) -> bool:
        """Return whether what an episode's end pays is linear in the EBs."""
        return np.allclose(np.diff(self.at_end, 2), 0, atol=1e-12 * np.abs(self.at_end).max())

    def for_kernels(self) -> tuple[Floats, Floats, Floats, float]:
        """Return the arguments of `fill_g`, where an empty table stands for none."""
        on_arrival = np.empty(0) if self.on_arrival is None else self.on_arrival
        return self.at_end, self.going_on, on_arrival, self.gamma

    @classmethod
    def final(cls, utility: Floats) -> Self:
        """Return the rewards that pay utility[y] at the end, without a discount."""
        return cls(utility, np.zeros(len(utility)))

    @classmethod
    def paid(cls, table: Floats, is_dense: bool, gamma: float) -> Self:
        """Return the rewards that give table[k] for a step in which the base env pays k EBs."""
        if not is_dense:
            return cls(table, np.full(len(table), table[0]), gamma)
        slope = table[1] - table[0]
        constant = table[0]
        so_far = slope * np.arange(len(table))
        excess = table - so_far - constant
        is_linear = np.allclose(table, so_far + constant, rtol=1e-9, atol=0)
        going_on = (1 - gamma) * so_far + constant
        return cls(so_far + constant, going_on, gamma, slope, None if is_linear else excess)

    @classmethod
    def in_ebs(cls, most: int, is_dense: bool, gamma: float) -> Self:
        """Return the base env's own rewards, for up to `most` EBs."""
        return cls.paid(np.arange(most + 1.0), is_dense, gamma)
