"""Today's code beside release 0.4.0, in one run: python benchmarks/against_release.py [RUNS]

RUNS is the folder of the published runs, for timing the report. The release comes from git.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from subprocess import PIPE
from typing import Any

from timing import timed

RELEASE = "5bd8a38"
ROOT = Path(__file__).resolve().parent.parent
COMMAND = "import sys; from chlamydia_agents.commands.cli import main; sys.exit(main())"
MEMORY = "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)"


def cases() -> dict[str, tuple[Callable[[], float], int]]:
    """Functions that return seconds, with whichever code is on the path, and their repeats."""
    import gymnasium as gym
    import numpy as np
    from env_speed import single_rate, vector_rate
    from recording_speed import actions_of, many, seconds_a_step

    from chlamydia_agents import critic_error, pretrained
    from chlamydia_baselines import (
        NoisyPolicy,
        RecordRegret,
        diagnose,
        estimate_regret,
        evaluate,
        solve,
    )
    from chlamydia_env import make_env

    def seconds(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> Callable[[], float]:
        return lambda: timed(partial(call, *arguments, **keywords))[0]

    shipped = pretrained("balanced")
    agent, env = shipped.agent, shipped.agent.make_env()
    found = {
        "a million steps of one env": (lambda: 1e6 / single_rate("Chlamydia-v0", steps=2000), 200),
        "a million steps in 4096 envs": (lambda: 1e6 / vector_rate("Chlamydia-v0", steps=50), 200),
        "evaluate": (seconds(evaluate, shipped, "balanced"), 40),
        "its Gaussian policy": (seconds(evaluate, agent, env, deterministic=False), 10),
        "diagnose": (seconds(diagnose, agent, env), 10),
        "critic_error": (seconds(critic_error, agent), 10),
    }

    def hold(seen: Any) -> Any:
        return np.minimum(1, 170 / seen[:, :1].clip(1))

    def recorded(make: Callable[[], Any], steps: int) -> Callable[[], float]:
        actions = actions_of(make(), solve("balanced"), steps)
        return lambda: steps * seconds_a_step(lambda: RecordRegret(make()), actions)

    envs = gym.make_vec("Chlamydia-v0", 256)
    noisy = NoisyPolicy(solve("balanced"), "balanced", epsilon=0.01)
    found |= {
        "an estimate on one env": (seconds(estimate_regret, hold, make_env(), 300), 10),
        "an estimate on 256 envs": (seconds(estimate_regret, hold, envs, 4096), 20),
        "an estimate of the shipped PPO": (seconds(estimate_regret, shipped, envs, 1024), 20),
        "an estimate with noise": (seconds(estimate_regret, noisy, envs, 1024), 20),
        "recording 20,000 steps of one env": (recorded(make_env, 20_000), 10),
        "recording 128 steps of 4096 envs": (recorded(many, 128), 10),
    }
    for name in "balanced", "toxic-eb", "toxic-rb", "threshold", "instance-6", "instance-1033":
        found[name] = seconds(solve, name), 40
    for capacity in 1500, 2000, 4000:
        large = make_env("threshold", capacity=capacity)
        found[f"threshold, C = {capacity}"] = seconds(solve, large, progress=False), 5
    return found


def answer_requests() -> None:
    """List the cases, and then time each one that is named on standard input."""
    own = cases()
    print(json.dumps({name: repeats for name, (_, repeats) in own.items()}), flush=True)
    for line in sys.stdin:
        print(own[line.strip()][0](), flush=True)


def start_python(tree: Path, scratch: Path, *arguments: object) -> subprocess.Popen[str]:
    path = os.pathsep.join(map(str, [tree, tree / "baselines", tree / "agents"]))
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=scratch, env=environment, stdin=PIPE, stdout=PIPE, text=True
    )


def python_with(tree: Path, scratch: Path, *arguments: object) -> str:
    process = start_python(tree, scratch, *arguments)
    printed, _ = process.communicate()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return printed


def calls(figures: dict[Path, dict[str, float]], scratch: Path) -> None:
    """Call by call in turn, since the machine's pace drifts by more than the two differ."""
    script = Path(__file__).resolve()
    with ExitStack() as stack:
        processes = {
            tree: stack.enter_context(start_python(tree, scratch, script, "--answer"))
            for tree in figures
        }
        repeats, _ = (json.loads(process.stdout.readline()) for process in processes.values())
        for name, count in repeats.items():
            for tree, process in [*processes.items()] * count:
                print(name, file=process.stdin, flush=True)
                seconds = float(process.stdout.readline())
                figures[tree][name] = min(seconds, figures[tree].get(name, seconds))


def large_solves(figures: dict[Path, dict[str, float]], scratch: Path) -> None:
    """In turn, since the time that a gigabyte of fresh pages takes drifts."""
    code = "import chlamydia_baselines as b, chlamydia_env as e; "
    code += f"b.solve(e.make_env(c0=3e-5, capacity=15000)); {MEMORY}"
    for tree, own in [*figures.items()] * 4:
        seconds, gigabytes = timed(partial(python_with, tree, scratch, "-c", code))
        own["C = 15000, process"] = min(seconds, own.get("C = 15000, process", seconds))
        own["C = 15000, GiB"] = float(gigabytes)


def first_calls(figures: dict[Path, dict[str, float]], scratch: Path) -> None:
    """The README's first example, with an empty cache of compiled code."""
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    for i, (tree, own) in enumerate([*figures.items()] * 2):
        code = f"import os; os.environ['NUMBA_CACHE_DIR'] = 'cache-{i}'\n{example}"
        seconds, _ = timed(partial(python_with, tree, scratch, "-c", code))
        own["the first example"] = min(seconds, own.get("the first example", seconds))


def reports(figures: dict[Path, dict[str, float]], scratch: Path, runs: Path) -> None:
    for tree, own in figures.items():
        copy = shutil.copytree(runs, scratch / "runs", ignore=shutil.ignore_patterns("figures"))
        report = partial(python_with, tree, scratch, "-c", COMMAND, "report", copy)
        own["report"] = timed(report)[0]
        if tree == ROOT:
            one = next(copy.glob("balanced/ppo/seed-*"))
            shutil.move(one, scratch / "one")
            report()
            shutil.move(scratch / "one", one)
            own["report, after adding a run"] = timed(report)[0]
        shutil.rmtree(copy)


if __name__ == "__main__":
    if sys.argv[1:] == ["--answer"]:
        answer_requests()
        sys.exit()
    now, then = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        subprocess.run(["git", "archive", "-o", scratch / "old.zip", RELEASE], cwd=ROOT, check=True)
        shutil.unpack_archive(scratch / "old.zip", scratch / "old")
        figures = {ROOT: now, scratch / "old": then}
        for comparison in calls, first_calls, large_solves:
            comparison(figures, scratch)
        if sys.argv[1:]:
            reports(figures, scratch, Path(sys.argv[1]).resolve())
    for name, figure in now.items():
        before = f", released {then[name]:.3g}: {then[name] / figure:.2f}x" if name in then else ""
        print(f"{name}: {figure:.3g}{before}")
