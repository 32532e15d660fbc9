"""A user's algorithms, policies and death rate. Stored runs hold a hash of this file."""

import numpy as np

from chlamydia_env import make_env


def death(x, y):
    return np.minimum(x / 50, 1)


def shrinking(observations):
    return (6 / observations[:, :1]).clip(0, 1)


def squashed(observations):
    """For observations of any scale, so that its score shows what wrappers did to them."""
    return 0.7 - 0.3 * np.tanh(np.asarray(observations)[:, :1] / 4)


def halved(observation):
    return observation / 2


class Constant:
    def __init__(self, env_keywords, seed, p=0.7):
        self.goal, self.p = p + seed % 2 / 100, np.array(0.0)

    def learn(self, steps, report):
        self.p = np.array(self.goal)

    def predict(self, observations, deterministic=True):
        return np.full((len(observations), 1), self.p, np.float32)

    def get_weights(self):
        return {"p": self.p}

    def set_weights(self, weights):
        self.p = weights["p"]


class Holding(Constant):
    """It takes a step, which the suite counts, and then keeps `p` RBs dividing."""

    def __init__(self, env_keywords, seed, p=20):
        super().__init__(env_keywords, seed, p + seed % 3)
        self.env = make_env(**env_keywords)

    def learn(self, steps, report):
        self.env.reset(seed=0)
        self.env.step(np.ones(1, np.float32))
        super().learn(steps, report)

    def predict(self, observations, deterministic=True):
        return (self.p / observations[:, :1]).clip(0, 1)


class Failing(Constant):
    def learn(self, steps, report):
        raise RuntimeError("it diverged")
