"""Each release's instances, solutions, data sets and paper open, and give the same figures."""

import csv
import json

import numpy as np
import pytest

from chlamydia_baselines import Solution, estimate_regret, evaluate, solve
from chlamydia_env import generate_instance, make_env
from compatibility.released import TINY, TINY_OPTIONS, tiny_env
from compatibility.releases import RELEASES, each_release
from compatibility.snapshots import assert_holds


@each_release()
def test_an_instance(release):
    assert release.frozen("instance") == generate_instance(1)
    assert make_env(release.folder / "instance.json").unwrapped.model.capacity == 158


@each_release()
@pytest.mark.parametrize(
    ("name", "env"), [("solution", tiny_env()), ("solution-independent", "independent")]
)
def test_a_solution(release, name, env):
    x, fresh, path = np.arange(24), solve(env), release.folder / f"{name}.npz"
    for loaded in Solution.load(path), Solution.load(path, env):
        assert loaded.value(x, 1) == pytest.approx(fresh.value(x, 1), abs=1e-7)
        assert evaluate(loaded, env).regret < 1e-7


@each_release("solution-hidden.npz")
def test_a_solution_for_hidden_rbs_in_two_cells(release):
    loaded = Solution.load(release.folder / "solution-hidden.npz")
    assert loaded.optimal_return == pytest.approx(2 * solve(tiny_env()).optimal_return)
    assert estimate_regret(loaded, make_env("memory", cells=2, **TINY), 20).regret < 1e-6


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_the_papers_results(chlamydia, workdir):
    def header(path):
        return next(csv.reader(path.read_text("utf-8").splitlines()))

    now = chlamydia("reproduce --json").json
    std = now["optimal_returns"].pop("std of a return")
    for release in RELEASES:
        then = json.loads((release.folder / "paper/results.json").read_text())
        # Where Q is flat, p is fixed only to the root of the solver's tolerance, and so is the std.
        std_then = then["optimal_returns"].pop("std of a return")
        assert std == pytest.approx(std_then, rel=1e-6, abs=1e-4)
        assert_holds(now, then)
        for name in release.frozen("figures", "paper"):
            assert (workdir / "paper" / name).exists()
        for table in release.folder.glob("paper/*.csv"):
            assert header(workdir / "paper" / table.name) == header(table)


@each_release()
def test_a_data_set(stored, chlamydia):
    import minari

    dataset = minari.load_dataset("lab/hold-v0")
    env = dataset.recover_environment()
    for episode, facts in zip(dataset, dataset.storage.get_episode_metadata(range(3)), strict=True):
        env.reset(seed=int(facts["seed"]))
        assert np.array_equal([env.step(a)[0] for a in episode.actions], episode.observations[1:])
    score = chlamydia(f"evaluate hold=8 --noise 0.1 --json {TINY_OPTIONS}").json
    label = dataset.storage.metadata["chlamydia"]
    assert label["expected_return"] == pytest.approx(score["expected_return"], abs=1e-6)

    chlamydia(f"dataset hold=8 lab/again-v0 --noise 0.1 --episodes 3 {TINY_OPTIONS}")
    again = minari.load_dataset("lab/again-v0")
    assert label.keys() <= again.storage.metadata["chlamydia"].keys()
    for then, now in zip(dataset, again, strict=True):
        assert np.array_equal(then.actions, now.actions)
        assert np.array_equal(then.observations, now.observations)
        for name, column in then.infos.items():
            assert now.infos[name] == pytest.approx(column)
