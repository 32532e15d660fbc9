"""A seed gives the episodes that it gave in each release. Other episodes need a new env id."""

import numpy as np

from compatibility import released
from compatibility.releases import RELEASES


def test_every_env_plays_its_released_episodes():
    now = released.seeded_episodes()
    for release in RELEASES:
        with np.load(release.folder / "episodes.npz") as then:
            for name, episodes in then.items():  # scaled observations hold a logarithm
                where = f"{name}, in {release}"
                np.testing.assert_allclose(now[name], episodes, rtol=0, atol=1e-6, err_msg=where)
