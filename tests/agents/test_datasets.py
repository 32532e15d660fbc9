import subprocess
import sys
from types import SimpleNamespace

import minari
import numpy as np
import pytest
from scipy import stats

from chlamydia_agents import record_dataset
from chlamydia_baselines import NoisyPolicy, Rule, log_likelihood
from chlamydia_env import make_env
from references import TINY, assert_mean_is, constant, policy_value, tiny_death

ENV = make_env(**TINY)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


@pytest.mark.slow
def test_stored_likelihoods_give_another_policys_value():
    behaviour = NoisyPolicy(constant(0.7), ENV, std=0.4)
    episodes = list(record_dataset("lab/noisy-v0", behaviour, episodes=300, **TINY))
    observations = np.concatenate([episode.observations[:-1] for episode in episodes])
    p = np.concatenate([episode.actions[:, 0] for episode in episodes]).astype(float)
    stored = np.concatenate([episode.infos["log_likelihood"] for episode in episodes])
    noise = stats.norm(0.7, 0.4)
    exact = np.select([p == 0, p == 1], [noise.logcdf(0), noise.logsf(1)], noise.logpdf(p))
    assert stored == pytest.approx(exact)

    ratios = log_likelihood(NoisyPolicy(constant(0.8), ENV, std=0.3), ENV, observations, p) - stored
    weights = np.exp(np.add.reduceat(ratios, np.cumsum([0, *map(len, episodes[:-1])])))
    draws = stats.norm(0.8, 0.3).ppf((np.arange(500) + 0.5) / 500).clip(0, 1)
    value = policy_value(tiny_death, 24, lambda x, y: [(draws, 1 / 500)])(1, 0)
    assert_mean_is(weights, 1)
    assert_mean_is(weights * [episode.rewards.sum() for episode in episodes], value)


def test_a_policy_without_a_likelihood_is_recorded_all_the_same():
    rule = Rule("hold", 3, ENV)
    assert [*record_dataset("lab/rule-v0", rule, episodes=2, **TINY)[0].infos] == ["generation"]
    with pytest.warns(UserWarning, match="no log-likelihoods"):
        data = record_dataset("lab/ee-v0", NoisyPolicy(rule, ENV, epsilon=0.2), episodes=9, **TINY)
    assert [*data[0].infos] == ["generation"]


def test_an_interrupted_recording_leaves_its_name_free(monkeypatch):
    def interrupt(self, episode):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(minari.EpisodeMetadataCallback, "__call__", interrupt)
        record_dataset("lab/rule-v0", constant(0.7), episodes=3, **TINY)
    assert len(record_dataset("lab/rule-v0", constant(0.7), episodes=3, **TINY)) == 3


LIMITED_AND_KILLED = """
import os, resource, signal, minari
from chlamydia_agents.commands.cli import main
line = "dataset constant=0.7 {} --capacity 24 --episodes {}"
resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, resource.RLIM_INFINITY))
codes = [main(line.format(*case).split()) for case in [("fits-v0", 15), ("large-v0", 100)]]
print(codes, os.listdir(os.environ["MINARI_DATASETS_PATH"]), flush=True)
minari.EpisodeMetadataCallback.__call__ = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
main(line.format("lab/rule-v0", 3).split())
"""


@pytest.mark.slow
def test_a_limit_on_files_is_named_and_a_killed_recording_leaves_its_name_free(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", LIMITED_AND_KILLED], capture_output=True, text=True
    )
    assert done.stdout.endswith("[0, 1] ['fits-v0']\n")
    assert done.stderr.endswith("large-v0: File too large\n")
    assert done.returncode == -9
    assert list(minari.list_local_datasets()) == ["fits-v0"]
    assert len(record_dataset("lab/rule-v0", constant(0.7), episodes=3, **TINY)) == 3
    assert not list(tmp_path.glob(".*partial"))


def test_a_full_disk_is_named_before_anything_is_played(monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(OSError, match="the disk is full"):
        record_dataset("lab/rule-v0", lambda seen: 1 / 0, episodes=3, **TINY)


def test_data_sets_of_one_env_combine_however_it_was_named():
    parts = [
        record_dataset("lab/a-v0", constant(0.7), episodes=2, **TINY),
        record_dataset("lab/b-v0", constant(0.5), scenario=ENV, episodes=3),
        record_dataset("lab/c-v0", constant(0.9), episodes=1, reward="terminal", **TINY),
    ]
    assert len(minari.combine_datasets(parts, "lab/all-v0")) == 6
