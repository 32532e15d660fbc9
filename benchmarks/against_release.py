"""Today's code beside release 0.3.0, in one run: python benchmarks/against_release.py [RUNS]

RUNS is the folder of the published runs, for timing the report. The release comes from git.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from timing import in_turn, timed

RELEASE, ROOT = "9d72e2c", Path(__file__).resolve().parent.parent
COMMAND = "import sys; from chlamydia_agents.cli import main; sys.exit(main())"
MEMORY = "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)"


def measure() -> dict[str, float]:
    """Seconds, with whichever code is on the path."""
    from chlamydia_agents import critic_error, pretrained
    from chlamydia_baselines import diagnose, evaluate, solve
    from chlamydia_env import make_env

    shipped = pretrained("balanced")
    agent, env = shipped.agent, shipped.agent.make_env()
    visits = diagnose(agent, env).visits
    seen = agent.encoding.observe(visits.x, visits.y, 0)
    batches = [seen[i : i + 2048] for i in range(0, len(seen), 2048)]
    small = make_env(capacity=30, **agent.run.spec.settings.env)
    evaluate(agent, small, deterministic=False), critic_error(agent, small)  # compiles
    pair = {
        "the network alone": lambda: [agent.model.predict(b, deterministic=True) for b in batches],
        "evaluate": partial(evaluate, shipped, "balanced"),
    }
    work = {
        "its Gaussian policy": (partial(evaluate, agent, env, deterministic=False), 3),
        "diagnose": (partial(diagnose, agent, env), 2),
        "critic_error": (partial(critic_error, agent), 3),
    }
    for name in "balanced", "toxic-eb", "toxic-rb", "threshold":
        work[name] = partial(solve, name), 15
    for capacity in 1500, 2000, 4000:
        large = make_env("threshold", capacity=capacity)
        work[f"threshold, C = {capacity}"] = partial(solve, large, progress=False), 1
    for name in "instance-6", "instance-1033":
        work[name] = partial(solve, name), 2
    figures = dict(zip(pair, in_turn(pair.values(), 25), strict=True))
    return figures | {name: timed(*entry)[0] for name, entry in work.items()}


def python_with(tree: Path, scratch: Path, *arguments: object) -> str:
    path = os.pathsep.join(map(str, [tree, tree / "baselines", tree / "agents"]))
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=scratch, env=environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def large_solves(figures: dict[Path, dict[str, float]], scratch: Path) -> None:
    """In turn, since the time that a gigabyte of fresh pages takes drifts."""
    code = "import chlamydia_baselines as b, chlamydia_env as e; "
    code += f"b.solve(e.make_env(c0=3e-5, capacity=15000)); {MEMORY}"
    for tree, own in [*figures.items()] * 4:
        seconds, gigabytes = timed(partial(python_with, tree, scratch, "-c", code))
        own["C = 15000, process"] = min(seconds, own.get("C = 15000, process", seconds))
        own["C = 15000, GiB"] = float(gigabytes)


def env_steps(figures: dict[Path, dict[str, float]], scratch: Path) -> None:
    """In turn and often, since a difference of a few percent matters here."""
    code = f"import sys; sys.path.append({str(ROOT / 'benchmarks')!r}); import env_speed; "
    for name, rate in ("one env", "single_rate"), ("4096 envs", "vector_rate"):
        best = f"print(max(env_speed.{rate}('Chlamydia-v0') for _ in range(5)))"
        label = f"a million steps of {name}"
        for tree, own in [*figures.items()] * 10:
            seconds = 1e6 / float(python_with(tree, scratch, "-c", code + best))
            own[label] = min(seconds, own.get(label, seconds))


def first_calls(figures: dict[Path, dict[str, float]], scratch: Path) -> None:
    """The README's first example, with an empty cache of compiled code."""
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    for i, (tree, own) in enumerate([*figures.items()] * 2):
        code = f"import os; os.environ['NUMBA_CACHE_DIR'] = 'cache-{i}'\n{example}"
        seconds, _ = timed(partial(python_with, tree, scratch, "-c", code))
        own["the first example"] = min(seconds, own.get("the first example", seconds))


def with_code(tree: Path, runs: Path | None, scratch: Path) -> dict[str, float]:
    python = partial(python_with, tree, scratch)
    figures = json.loads(python(Path(__file__).resolve(), "--measure"))
    if runs is not None:
        copy = shutil.copytree(runs, scratch / "runs", ignore=shutil.ignore_patterns("figures"))
        report = partial(python, "-c", COMMAND, "report", copy)
        figures["report"] = timed(report)[0]
        if tree == ROOT:
            one = next(copy.glob("balanced/ppo/seed-*"))
            shutil.move(one, scratch / "one")
            report()
            shutil.move(scratch / "one", one)
            figures["report, after adding a run"] = timed(report)[0]
        shutil.rmtree(copy)
    return figures


if __name__ == "__main__":
    if sys.argv[1:] == ["--measure"]:
        print(json.dumps(measure()))
        sys.exit()
    runs = Path(sys.argv[1]).resolve() if sys.argv[1:] else None
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        subprocess.run(["git", "archive", "-o", scratch / "old.zip", RELEASE], cwd=ROOT, check=True)
        shutil.unpack_archive(scratch / "old.zip", scratch / "old")
        now = with_code(ROOT, runs, scratch)
        then = with_code(scratch / "old", runs, scratch)
        for tree, figures in (ROOT, now), (scratch / "old", then):  # the machine's pace drifts
            again = with_code(tree, None, scratch)
            figures |= {name: min(figure, figures[name]) for name, figure in again.items()}
        for comparison in env_steps, first_calls, large_solves:
            comparison({ROOT: now, scratch / "old": then}, scratch)
    for name, figure in now.items():
        before = f", released {then[name]:.3g}: {then[name] / figure:.2f}x" if name in then else ""
        print(f"{name}: {figure:.3g}{before}")
