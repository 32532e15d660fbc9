"""Shared nodes, against a dense rule and against each state's own rule."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from chlamydia_baselines import Gaussian, diagnose, evaluate, generation_curves
from chlamydia_baselines.distributions import quadrature
from chlamydia_baselines.exact.backup.gaussian_quadrature import apply_gaussians, nodes_for
from chlamydia_env import make_env
from references import binomial_pmf


def dense_rule():
    edges = np.sin(np.linspace(0, np.pi / 2, 200)) ** 2
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


NODES, WEIGHTS = dense_rule()


@given(
    x=st.integers(1, 600),
    centre=st.floats(-0.3, 1.3),
    std=st.sampled_from([0.004, 0.02, 0.1, 0.5, 30.0, np.inf]),
    cutoff=st.sampled_from([1e-3, 1e-7, 1e-12]),
)
def test_what_is_misplaced_is_within_what_is_reported(x, centre, std, cutoff):
    density = stats.norm.pdf(NODES, centre, std) if std < 99 else 1
    exact = (WEIGHTS * density) @ binomial_pmf(x, NODES)

    states, gaussian = np.array([x]), np.array([[[centre, std, 1.0]]])
    arguments = (0 * states, states, gaussian, np.ones(1), cutoff, nodes_for(states, gaussian))
    line = np.zeros((1, x + 1))
    lost = apply_gaussians(line, *arguments, None)
    errors = line[0] - exact
    assert max(errors.clip(0).sum(), -errors.clip(None, 0).sum()) <= lost < 400 * cutoff

    g, mean = np.random.default_rng(x).random((1, x + 1)), np.zeros((1, 1, 3))
    apply_gaussians(g, *arguments, mean)
    assert mean[0, 0, 0] == pytest.approx(line[0] @ g[0], abs=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["balanced", "threshold"])
def test_shared_nodes_agree_with_each_states_own(scenario, monkeypatch):
    def policy(seen):
        x, y = seen.astype(float).T
        return Gaussian(1.05 - x / 150 - y / 900, 0.02 + 0.2 * np.sin(y) ** 2)

    env = make_env(scenario, capacity=120)
    found = diagnose(policy, env, deterministic=False)
    shared, curves = found.evaluation, generation_curves(policy, env, deterministic=False)
    assert shared.integration_error == 0 and shared.error_bound < 1e-6
    others = [found.value(1, 0), curves.ebs[-1], shared.optimal_return - found.state_regret.sum()]
    assert others == pytest.approx([shared.expected_return] * 3, abs=shared.error_bound)

    monkeypatch.setattr(quadrature, "NARROWEST", np.inf)
    own = diagnose(policy, env, deterministic=False)
    assert own.evaluation.integration_error > 0
    assert abs(own.evaluation.expected_return - shared.expected_return) <= shared.error_bound
    assert own.costliest(5) == [pytest.approx(state) for state in found.costliest(5)]


@pytest.mark.parametrize("std", [0.004, 0.005, 0.02, 0.2])
@pytest.mark.parametrize("mean", [0, 0.01, 0.5, 0.997, 1])
def test_the_bound_covers_a_narrow_bell_at_either_end(mean, std):
    def ramp(a):  # E max(a + std·Z, 0)
        return a * mpmath.ncdf(a / std) + std * mpmath.npdf(a / std)

    with mpmath.workdps(40):  # the host dies after one step, so the return is 1 − E p
        exact = float(1 - ramp(mpmath.mpf(mean)) + ramp(mpmath.mpf(mean) - 1))
    env = make_env(death_time_pmf=[1.0])
    found = evaluate(
        lambda o: Gaussian(np.full(len(o), mean, float), std), env, deterministic=False
    )
    assert abs(found.expected_return - exact) <= found.error_bound < 1e-12
