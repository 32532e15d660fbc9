"""Each distribution over the range of its parameters, against sums in mpmath.

The host dies at 4 bacteria, so a policy's score follows from the first two moments of its p.
"""

from contextlib import nullcontext, suppress
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import mpmath as mp
import numpy as np
import pytest

from chlamydia_baselines import (
    Gaussian,
    diagnose,
    evaluate,
    gradient_weights,
    log_likelihood,
    simulate,
    true_values,
)
from chlamydia_baselines.distributions.beta import Beta
from chlamydia_baselines.distributions.continuous import UNBOUNDED
from chlamydia_baselines.distributions.mixed import Mixed
from chlamydia_baselines.distributions.truncated_normal import TruncatedNormal
from chlamydia_env import make_env

ENV = make_env("threshold", capacity=4)
NODES = np.transpose(np.polynomial.legendre.leggauss(12)).tolist()
STEPS = [0.5, 1, 2, 3, 4.5, 6, 8, 11, 15, 20, 26, 33, 42]


class Law(NamedTuple):
    """In a coordinate t where it is smooth. Its mass lies between the first and the last cut."""

    own: Any
    cuts: list
    log_density: Any  # up to a constant
    action: Any
    log_slope: Any = lambda t: 0  # of the action
    scores: Any = None  # the derivatives of log_density by the parameters


def around(centre, *widths):
    return [
        centre + sign * width * step for width in widths for step in [0, *STEPS] for sign in (1, -1)
    ]


def gaussian(mean, std, squashed):
    own, mean, std = Gaussian(mean, std, squashed), mp.mpf(mean), mp.mpf(std)
    cuts = [t for t in around(mean, std) + around(mp.mpf(0), 1) if abs(t - mean) < 12 * std]
    law = Law(own, cuts, lambda t: -(((t - mean) / std) ** 2) / 2, lambda t: t)
    law = law._replace(scores=lambda t: ((t - mean) / std**2, (t - mean) ** 2 / std**3))
    if not squashed:
        return law
    return law._replace(
        action=lambda t: (1 + mp.tanh(max(min(t, 500), -500))) / 2,
        log_slope=lambda t: -2 * abs(t) - 2 * mp.log1p(mp.exp(-2 * min(abs(t), 500))) + mp.log(4),
    )


def truncated(loc, scale, low, high):
    own, loc, scale = TruncatedNormal(loc, scale, low, high), mp.mpf(loc), mp.mpf(scale)
    peak = min(max(loc, mp.mpf(low)), mp.mpf(high))
    cuts = [min(max(t, low), high) for t in around(peak, scale**2 / (scale + abs(peak - loc)))]
    cuts += [t for t in (0, 1) if min(cuts) < t < max(cuts)]
    return Law(
        own, cuts, lambda t: ((peak - loc) ** 2 - (t - loc) ** 2) / scale**2 / 2, lambda t: t
    )


def beta(a, b, offset, slope):
    own, a, b = Beta(a, b, offset=offset, slope=slope), mp.mpf(a), mp.mpf(b)
    peak = mp.log(a / b)

    @cache
    def logs(t):
        rest = mp.log1p(mp.exp(-min(abs(t), 500)))
        return min(t, 0) - rest, min(-t, 0) - rest

    def log_density(t):
        return a * (logs(t)[0] - top[0]) + b * (logs(t)[1] - top[1])

    top = logs(peak)
    cuts = around(peak, mp.sqrt(1 / a + 1 / b), 1) + around(mp.mpf(0), 1)
    cuts += [sign * mp.mpf(3) ** k for k in range(3, 70) for sign in (1, -1)]
    cuts += [mp.log(u / (1 - u)) for u in (-offset / slope, (1 - offset) / slope) if 0 < u < 1]
    cuts.sort()
    held = [i for i, t in enumerate(cuts) if log_density(t) > -45]
    return Law(
        own,
        cuts[max(held[0] - 1, 0) : held[-1] + 2],
        log_density,
        lambda t: offset + slope * mp.exp(max(logs(t)[0], -500)),
        lambda t: sum(logs(t)) + mp.log(abs(slope)),
        logs,
    )


def score(first, second):
    return (
        1 - first + first * (2 * (1 - 2 * first + second) + 2 * (first - second) * (3 - 2 * first))
    )


def summed(law):
    """The mean of p, the score, the entropy, the log of the total mass, and the gradient."""
    points = [
        ((low + high + (high - low) * node) / 2, (high - low) * weight / 2)
        for low, high in pairwise(sorted({*map(mp.mpf, law.cuts)}))
        for node, weight in NODES
    ]
    logs = [law.log_density(t) for t, _ in points]
    masses = [
        weight * mp.exp(max(one, -500)) for (_, weight), one in zip(points, logs, strict=True)
    ]
    total, p = mp.fsum(masses), [min(max(law.action(t), 0), 1) for t, _ in points]

    def mean(*columns):
        return mp.fdot(masses, map(mp.fprod, zip(*columns, strict=True))) / total

    moments = mean(p), mean(p, p)
    entropy = mp.log(total) - mean(logs) + mean([law.log_slope(t) for t, _ in points])
    by_moments = mp.diff(score, moments, (1, 0)), mp.diff(score, moments, (0, 1))
    gradient = [
        mp.fdot(
            by_moments, [mean(own, *powers) - mean(own) * mean(*powers) for powers in ([p], [p, p])]
        )
        for own in (zip(*(law.scores(t) for t, _ in points), strict=True) if law.scores else ())
    ]
    return [*map(float, (moments[0], score(*moments), entropy, mp.log(total), *gradient))]


def size(rng):
    """Ordinary, or up to 1e±30."""
    return 10 ** (rng.choice([1, 4, 12, 30]) * rng.uniform(-1, 1))


def place(rng):
    return rng.choice([0, 1, 0.3]) + rng.choice([-1, 0, 1]) * size(rng)


def concentrations(rng):
    a = size(rng)
    return a, rng.choice([size(rng), a * rng.uniform(0.2, 5)])


FAMILIES = {
    "clipped": lambda rng: gaussian(place(rng), size(rng), False),
    "squashed": lambda rng: gaussian(place(rng), size(rng), True),
    "truncated": lambda rng: truncated(place(rng), size(rng), 0.0, 1.0),
    "truncated and clipped": lambda rng: truncated(place(rng), size(rng), -0.5, 0.75),
    "Beta": lambda rng: beta(*concentrations(rng), 0.0, 1.0),
    "stretched Beta": lambda rng: beta(*concentrations(rng), 0.9, -1.5),
}


def entropy_of(own):
    soft, plain = (true_values(lambda _: own, ENV, deterministic=False, entropy=a) for a in (1, 0))
    return soft.value(2, 1) - plain.value(2, 1)


def is_a_point(own):
    if isinstance(own, Gaussian):
        return own.std < 1e-11 and abs(abs(own.mean - 0.5) - 0.5) < 1e-11
    return isinstance(own, Beta) and min(own.alpha, own.beta) > 1e16


def check(law):
    """Only the gradient may be refused, and only of what is all but a point."""
    (mean, value, entropy, log_total, *gradient), own = summed(law), law.own
    assert evaluate(lambda _: own, ENV, deterministic=False).expected_return == pytest.approx(
        value, abs=1e-8
    )
    assert diagnose(lambda _: own, ENV, deterministic=False).visits.p[0] == pytest.approx(
        mean, abs=1e-8
    )
    drawn = simulate(lambda _: own, ENV, 1000, deterministic=False).p[0]
    assert drawn.mean() == pytest.approx(mean, abs=0.15 * drawn.std() + 0.005)
    assert entropy_of(own) == pytest.approx(entropy, rel=1e-7, abs=1e-7)
    with suppress(ValueError) if is_a_point(own) else nullcontext():
        if gradient:
            weights = gradient_weights(lambda _: own, ENV, deterministic=False).weights
            for name, right in zip(own.PER_STATE, gradient, strict=True):
                unit = getattr(own, name) if isinstance(own, Beta) else max(own.std, 1)
                assert unit * weights[name].sum() == pytest.approx(unit * right, abs=1e-6), name
    if isinstance(own, TruncatedNormal) and own.low == 0:
        right = float(law.log_density(mp.mpf(0.25))) - log_total
        assert log_likelihood(lambda _: own, ENV, [[1, 0]], [0.25]) == pytest.approx([right])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_sweep(family):
    for seed in range(8):
        with mp.workdps(130):
            check(FAMILIES[family](np.random.default_rng([seed, len(family)])))


def test_the_density_of_a_narrow_beta():
    a, b, p = 3e15, 1e15, 0.75 + 2**-27
    with mp.workdps(50):
        right = (a - 1) * mp.log(p) + (b - 1) * mp.log(1 - p) - mp.log(mp.beta(a, b))
    found = log_likelihood(lambda _: Beta(a, b), ENV, [[1, 0]], np.array([p]))
    assert found == pytest.approx([float(right)], abs=1e-6)


@pytest.mark.parametrize("std", [1e-3, 1e-9, 1e-20])
def test_the_entropy_of_two_narrow_components(std):
    own = Mixed([0.5, 0.5], [Gaussian(mean, std, bounds=UNBOUNDED) for mean in (0.25, 0.75)])
    with pytest.raises(ValueError, match="too narrow") if std < 1e-9 else nullcontext():
        assert entropy_of(own) == pytest.approx(np.log(2 * std * (2 * np.pi * np.e) ** 0.5))
