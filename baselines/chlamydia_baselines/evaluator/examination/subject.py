"""A policy on an env, as every entrance gets hold of the two: converted once, and checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

from chlamydia_baselines.adapters.actor import FOR_A_BATCH
from chlamydia_baselines.adapters.choice import Policy, actor_for
from chlamydia_baselines.backup.mixture import Mixture
from chlamydia_baselines.distributions.base import Distribution
from chlamydia_baselines.distributions.discrete import Certain
from chlamydia_baselines.evaluator.examination.modules import ModuleWatch
from chlamydia_baselines.evaluator.examination.repeatability import Interview
from chlamydia_baselines.evaluator.flows import lines_of
from chlamydia_baselines.evaluator.forward import NEGLIGIBLE_EBS, ForwardPass
from chlamydia_baselines.policies.noise import NoisyPolicy
from chlamydia_baselines.views.reading import EnvLike, view_of
from chlamydia_env.support.arrays import Floats, Ints, arrays_in
from chlamydia_env.support.checks import Refusal
from chlamydia_env.support.compiled import announcing
from chlamydia_env.support.generators import kept_generators
from chlamydia_env.support.origins import replaced_method


class Subject:
    """Ask it only inside `examined()`, which leaves the policy as it was."""

    _PLACE = "({}, {})"

    def __init__(self, policy: Policy, env: EnvLike, deterministic: bool = True) -> None:
        self.view = view_of(env)
        self.view.require_exact()
        self.model, self.actor = self.view.model, actor_for(policy, self.view.action_space)
        self.actor.check_fit(self.view)
        self.is_stochastic = not deterministic
        if isinstance(policy, NoisyPolicy):
            self.actor.check_space(policy.action_space)
            if replaced_method(policy, ("predict",), ("chlamydia_baselines",)):
                raise Refusal("override action_distribution() of a NoisyPolicy, not predict()")
            self.is_stochastic = True

    @contextmanager
    def examined(self, may_be_random: bool = False) -> Iterator[Self]:
        """On leaving, the policy is refused if it does not stand by its answers."""
        self._interview = Interview(self._answers, self.actor.reach(), may_be_random, self._PLACE)
        self._watch, self._is_first_call = ModuleWatch(self.actor.network()), True
        with kept_generators(), announcing(lines_of, "the evaluator"):
            try:
                yield self
                self._interview.conclude()
            finally:
                self._watch.restore()

    def forward(self, negligible: float = NEGLIGIBLE_EBS, fineness: float = 1.0) -> ForwardPass:
        choose = partial(self.choose, fineness=fineness)
        return ForwardPass(self.model, choose, negligible, self.actor.answers_anywhere)

    def choose(self, x: Ints, y: Ints, generation: int, fineness: float = 1.0) -> Mixture:
        """The policy as the exact passes use it."""
        return self.distribution(x, y, generation).mixture(self.view, x, fineness)

    def distribution(self, x: Ints, y: Ints, generation: Ints | int) -> Distribution:
        drawn = self._ask(x, y, generation)
        self._interview.hear(x, y, generation, self._numbers(drawn, len(x)))
        return drawn

    def _observe(self, x: Ints, y: Ints, generation: Ints | int) -> Any:
        return self.view.observe(x, y, generation)

    def _ask(self, x: Ints, y: Ints, generation: Ints | int) -> Distribution:
        observations = self._observe(x, y, generation)
        if self._is_first_call:
            self._is_first_call = False
            with self._watch.looking_on():
                return self._ask_actor(observations)
        return self._ask_actor(observations)

    def _ask_actor(self, observations: Any) -> Distribution:
        try:
            if self.is_stochastic:
                return self.actor.distribution(observations)
            return Certain(self.actor.act(observations))
        except (Refusal, Warning):
            raise
        except Exception as error:
            shape = tuple(arrays_in(observations)[0].shape)
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(
                f"the policy failed on observations of shape {shape}, with "
                f"{type(error).__name__}: {error}; {FOR_A_BATCH}"
            ) from error

    def _answers(self, states: Ints) -> Floats:
        return self._numbers(self._ask(*states.T), len(states))

    def _numbers(self, drawn: Distribution, count: int) -> Floats:
        if isinstance(drawn, Certain):
            return self.view.probabilities(drawn.actions, count)[:, None]
        return drawn.parameters(self.view.action_space, count)
