"""The exact score of a policy."""

from dataclasses import dataclass, field, fields

import numpy as np

from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.distributions.gaussian import MOVED_MASS
from chlamydia_baselines.exact.backward_induction import ROUNDING_ULPS
from chlamydia_baselines.exact.forward_pass import ForwardPass
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.solver.reference_optima import optimal_return
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_env.support.argument_checks import positive_share, real_number
from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.notebook_tables import html_table
from chlamydia_env.support.signals import interruptible

_COARSER = 0.7
_SAME_SHARE = 1e-12  # relative: sums of probabilities round


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The exact score of a policy. All figures are in EBs, for episodes from (1, 0)."""

    expected_return: float
    std: float
    """Of one episode's return."""
    regret: float
    """`optimal_return` − `expected_return`."""
    error_bound: float
    """On `expected_return` and on `regret`."""
    optimal_return: float
    """Of this env: among its action levels, if it has them."""
    continuous_optimal_return: float
    """With any p in [0, 1]."""
    integration_error: float
    """The part of `error_bound` that is an estimate. It is 0 but for some continuous noise."""
    return_distribution: Floats = field(repr=False)
    """P(return = i)."""
    expected_cost: float | None = field(default=None, repr=False)
    """The sum of an episode's costs, as the base env gives them. None without a `cost`."""

    @property
    def share_of_optimum(self) -> float:
        """The expected return as a share of the continuous optimum."""
        return self.expected_return / self.continuous_optimal_return

    def cvar(self, level: float) -> float:
        """The mean of the worst `level` share of returns, within `error_bound` / `level`."""
        level = positive_share("the CVaR level", level)
        # The mean is the sum over i of the chance of more than i, here among that share.
        above = level - self.return_distribution.cumsum()[: self.quantile(level)]
        return float(above.sum() / level)

    def quantile(self, q: float) -> int:
        """The least return y with P(return ≤ y) ≥ q. For q = 0, the least that occurs."""
        q, shares = real_number("q", q, 0, 1), self.return_distribution
        occurring = np.flatnonzero(shares)
        if q <= 0.5:
            is_reached = shares.cumsum() >= q * (1 - _SAME_SHARE)
        else:  # summed from the top, where the shares are small
            is_reached = np.append(shares[:0:-1].cumsum()[::-1], 0) <= (1 - q) * (1 + _SAME_SHARE)
        return int(occurring[is_reached[occurring].argmax()])

    def _repr_html_(self) -> str:
        rows = {
            "expected return": f"{self.expected_return:.4f}",
            "std of a return": f"{self.std:.4f}",
            "optimum": f"{self.optimal_return:.4f}",
            "regret": f"{self.regret:.4f}",
            "share of the optimum": f"{self.share_of_optimum:.2%}",
            "error bound": f"{self.error_bound:.1e}",
        }
        return html_table("Exact score, in EBs", rows.items())

    def summary(self) -> dict[str, float]:
        """The scalar figures, ready for JSON."""
        names = [entry.name for entry in fields(self) if entry.repr] + ["share_of_optimum"]
        names += ["expected_cost"] * (self.expected_cost is not None)
        return {name: getattr(self, name) for name in names}


@interruptible()
def evaluate(policy: Policy, env: EnvLike, *, deterministic: bool = True) -> Evaluation:
    """Score a policy without sampling.

    Args:
        policy: A function or torch module from (n, d) observations to (n, 1) actions; an object
            with `predict`; or an agent of Stable-Baselines3, SBX, TorchRL, Tianshou or d3rlpy.
        env: An env, wrapped or not, single or vector; an id, a scenario's name or an instance; or
            the JAX env, as `(env, params)` if those are not its defaults.
        deterministic: If False, the score is that of the distribution that the agent samples from.

    Returns:
        The `expected_return`, the `regret` and the whole distribution of returns, with a bound on
            their error.

    Raises:
        ValueError: If what the policy or the env does cannot be known. The message says why, and
            what to do about it.
        TypeError: If the policy is none of the above.

    Examples:
        >>> result = evaluate(lambda seen: (170 / seen[:, :1]).clip(0, 1), "balanced")
        >>> round(result.expected_return, 2), round(result.regret, 2)
        (316.08, 7.88)
    """
    with CheckedPolicy(policy, env, deterministic).checking() as checked:
        return summarise(checked.forward().run(), checked)


def summarise(forward: ForwardPass, checked: CheckedPolicy) -> Evaluation:
    """The score from a finished forward pass."""
    view, model = checked.view, checked.model
    mean, ebs = forward.expected_return, np.arange(len(forward.returns))
    integration_error, moved = 0.0, 0.0
    if forward.is_estimate:
        # Gauss quadrature converges so fast that the coarser one's error dwarfs the finer one's.
        coarse = checked.forward(fineness=_COARSER).run()
        integration_error, moved = abs(coarse.expected_return - mean), MOVED_MASS * model.horizon

    levels = view.encoding.action_levels
    optimum, error_of_optimum = optimal_return(model, levels)
    # With an independent death time each hazard is a quotient of sums, which rounds more.
    ulps = ROUNDING_ULPS + model.horizon / 2 if model.timed else ROUNDING_ULPS
    rounding = ulps * np.finfo(float).eps * model.horizon
    bound = float((forward.dropped + moved + rounding) * ebs[-1])
    bound += error_of_optimum + integration_error
    regret = optimum - mean
    continuous = optimal_return(model)[0] if levels else optimum
    return Evaluation(
        expected_return=mean,
        std=float(np.sqrt(forward.returns @ (ebs - mean) ** 2)),
        regret=0.0 if -bound <= regret < 0 else regret,
        error_bound=bound,
        optimal_return=optimum,
        continuous_optimal_return=continuous,
        integration_error=integration_error,
        return_distribution=forward.returns,
        expected_cost=forward.expected_cost,
    )
