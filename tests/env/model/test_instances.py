import json

import gymnasium as gym
import numpy as np
import pytest

from chlamydia_baselines import evaluate, solve
from chlamydia_env import generate_instance, make_env


def test_a_seed_always_gives_the_same_instance():
    """These are released. If this fails, restore the generator; do not change the figures."""
    keys = ("death", "steepness", "alpha", "beta", "c0", "capacity")
    assert [tuple(generate_instance(seed)[key] for key in keys) for seed in (0, 1, 2)] == [
        ("hill", 1.52, 2.72, 1.28, 0.000472, 1767),
        ("ramp", 1.51, 2.97, 1.03, 0.0052, 158),
        ("exponential", 1.17, 3.25, 0.75, 0.00043, 2583),
    ]


@pytest.mark.parametrize("seed", range(6))
def test_instances_are_solvable_and_not_trivial(seed):
    solution = solve(f"instance-{seed}")
    assert solution.optimal_return > 10 and solution.error_bound <= 1e-6
    assert evaluate(solution, generate_instance(seed)).regret < 1e-6


@pytest.mark.parametrize(
    ("death", "rate"), [("exponential", 1 - np.exp(-0.25)), ("hill", 0.2), ("ramp", 0.25)]
)
def test_curves(death, rate):
    shape = {"death": death, "steepness": 2, "alpha": 1, "beta": 3, "c0": 0.01}
    model = make_env(generate_instance(0) | shape).unwrapped.model
    assert model.rate_at(20, 10) == pytest.approx(rate)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_files_as_people_save_them(tmp_path, encoding):
    path = tmp_path / "MINE.JSON"
    path.write_bytes(
        json.dumps(generate_instance(5), indent=2).replace("\n", "\r\n").encode(encoding)
    )
    model = make_env("Instance-5").unwrapped.model
    assert make_env(path).unwrapped.model == model
    assert gym.make_vec("Chlamydia-v0", 2, scenario=str(path)).model == model


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace("alpha", "alpah"), "did you mean 'alpha'"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2"),
        (lambda text: text.replace('"beta"', '"alpha"'), "twice"),
        (lambda text: text.replace('"death"', '"curve"'), "lacks 'death'"),
        (lambda text: text[:-5], "not valid JSON"),
        (lambda text: "[]", "JSON object"),
        (lambda text: "[" * 40 + "]" * 40, "nests"),
        (lambda text: "[" * 5000 + "]" * 5000, "nests"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, edit, message):
    (tmp_path / "i.json").write_text(edit(json.dumps(generate_instance(0))))
    with pytest.raises(ValueError, match=message):
        make_env(tmp_path / "i.json")


@pytest.mark.parametrize("death", ["HILL", " hill ", "Hill\t"])
def test_the_death_curve_may_be_typed_in_any_case(death):
    models = [
        make_env(generate_instance(0) | {"death": d}).unwrapped.model for d in (death, "hill")
    ]
    assert models[0] == models[1]
