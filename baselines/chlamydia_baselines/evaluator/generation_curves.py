"""Exact survival and mean counts, generation by generation."""

from dataclasses import dataclass

import numpy as np

from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.exact.forward_pass import ForwardPass
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.signals import interruptible

_RARE = 1e-9  # a mean over fewer running episodes than this is not reliable


@dataclass(frozen=True, eq=False)
class Curves:
    """Arrays indexed by generation, up to the first in which every episode has ended.

    Attributes:
        survival: The chance that the episode still runs: the host is alive and holds RBs.
        rbs: The mean number of RBs over all episodes. One that has ended stays at (0, y).
        ebs: The same for the EBs.
        rbs_alive: The mean over the running episodes. It is NaN where `survival` is below 1e-9.
        ebs_alive: The same for the EBs.
    """

    survival: Floats
    rbs: Floats
    ebs: Floats
    rbs_alive: Floats
    ebs_alive: Floats


@interruptible()
def generation_curves(policy: Policy, env: EnvLike, *, deterministic: bool = True) -> Curves:
    """Compute the exact survival curve and the mean counts of each generation.

    Args:
        policy: Any policy that `evaluate` takes.
        env: Any env that `evaluate` takes.
        deterministic: If False, the policy's actions are sampled, as it does when it explores.

    Returns:
        Arrays that are indexed by the generation: `survival`, and the mean RBs and EBs.

    Raises:
        ValueError: If `evaluate` would refuse the policy or the env.

    Examples:
        >>> generation_curves(lambda seen: seen[:, :1] < 4, "threshold").rbs.tolist()
        [1.0, 2.0, 4.0, 0.0]
    """
    with CheckedPolicy(policy, env, deterministic).checking() as checked:
        return compute_curves(checked.forward())


def compute_curves(forward: ForwardPass) -> Curves:
    """Run a forward pass generation by generation, and return its curves."""
    horizon = forward.model.horizon
    sums = np.zeros((horizon + 1, 3))  # of 1, x and y over the running episodes
    released = np.zeros(horizon + 1)  # the EBs of the episodes that have ended
    for (x, y, mass), generation, _ in forward.generations():
        sums[generation] += mass.sum(), mass @ x, mass @ y
        released[generation + 1] = forward.expected_return
    length = generation + 2
    survival, rbs, ebs = sums[:length].T
    given_alive = np.where(survival >= _RARE, survival, np.nan)
    return Curves(
        survival=survival,
        rbs=rbs,
        ebs=ebs + released[:length],
        rbs_alive=rbs / given_alive,
        ebs_alive=ebs / given_alive,
    )
