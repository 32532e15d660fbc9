import numpy as np
import pytest

from chlamydia_baselines import Categorical, Gaussian, NoisyPolicy
from chlamydia_baselines.distributions.beta import Beta
from chlamydia_baselines.distributions.discrete import Levels
from chlamydia_baselines.evaluator.action_sampler import ActionSampler
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_env import make_env
from references import TINY


def share(seen):
    return 1 / (1 + seen[:, :1] / 9 + seen[:, 1:2] / 7 + seen[:, -1:] / 5).astype(float)


def two_shares(seen):
    return np.hstack([1 - share(seen), share(seen)])


@pytest.mark.parametrize("model", [TINY, {"death_time_pmf": [0.1, 0.1, 0.2, 0.2, 0.4]}])
@pytest.mark.parametrize(
    ("levels", "make"),
    [
        (None, lambda env: lambda seen: Gaussian(share(seen), 0.3)),
        (None, lambda env: lambda seen: Gaussian(share(seen), share(seen), squashed=True)),
        (None, lambda env: lambda seen: Beta(5 * share(seen), 1.5)),
        (None, lambda env: lambda seen: Levels(two_shares(seen), np.array([0.25, 0.75]))),
        (None, lambda env: NoisyPolicy(share, env, epsilon=0.3)),
        (2, lambda env: lambda seen: Categorical(two_shares(seen))),
    ],
)
def test_it_draws_what_the_policy_would_in_each_state_alone(model, levels, make):
    env = make_env(**model, action_levels=levels)
    space, ours, theirs = env.action_space, np.random.default_rng(0), np.random.default_rng(0)
    with CheckedPolicy(make(env), env, deterministic=False).checking() as checked:
        sampler, states = ActionSampler(checked, episodes=3), []
        for batch in checked.forward().batches():
            sampler.expect(batch.states, batch.generation)
            states += [(x, y, batch.generation) for x, y, _ in zip(*batch.states, strict=True)]
        assert len(states) >= 5
        for state in states:
            alone = checked.distribution(*np.array(state)[:, None]).sample(theirs, space, 1)
            drawn = sampler.sample(ours, state)
            assert np.asarray(drawn, space.dtype).item() == np.asarray(alone, space.dtype).item()
