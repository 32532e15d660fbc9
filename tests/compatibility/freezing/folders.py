"""The files and folders that the commands and the suite write."""

import io
import json
import os
import shutil
import zipfile
from contextlib import redirect_stdout
from itertools import islice
from pathlib import Path

from gymnasium.wrappers import FrameStackObservation

from chlamydia_agents import Suite, benchmark
from chlamydia_agents.cli import main
from compatibility import programs
from compatibility.freezing import paths
from compatibility.programs import SMALLEST_TASK
from compatibility.released import TINY_OPTIONS as TINY

SMALL_Q = "--set envs=10 --set rounds=2 --set updates=12"
SMALL_SB3 = '--set num_envs=8 --set batch_size=32 --set policy_kwargs={"net_arch":[8]}'
OFF_POLICY = f"{SMALL_SB3} --set learning_starts=32 --set buffer_size=64"
ESTIMATED = f"--steps 128 --checkpoints 1 {SMALL_SB3} --set n_steps=8"

# The command that makes each folder. The tests give it again, and then nothing may be trained.
RUNS = {
    "own-run": "train own_code:Constant --death-rate own_code:death --capacity 24 --out own-run",
    "sac-run": f"train sac --steps 128 --checkpoints 1 {OFF_POLICY} --out sac-run {TINY}",
    "categorical-run": f"train categorical-ppo --steps 512 --checkpoints 1 {SMALL_SB3} "
    f"--set n_steps=8 --out categorical-run {TINY}",
    "inverting-run": f"train inverting-td3 --steps 128 --checkpoints 1 {OFF_POLICY} "
    f"--out inverting-run {TINY}",
    "gradient-run": f"train exact-gradient --steps 2 --checkpoints 1 --out gradient-run {TINY}",
    "preset-run": f"train learned-model --steps 200 --set rounds=2 --out preset-run {TINY}",
    "factored-run": "train factored-critic --steps 400 --checkpoints 1 --set layers=[8] "
    f"--set steps_an_update=2 --set batch_size=16 --out factored-run {TINY}",
    "recurrent-run": f"train recurrent-ppo {ESTIMATED} --scenario memory "
    f"--set policy_kwargs.lstm_hidden_size=4 --out recurrent-run {TINY}",
    "frames-run": f"train ppo-frame-stack {ESTIMATED} --scenario memory --out frames-run {TINY}",
    "cells-run": f"train ppo {ESTIMATED} --scenario tissue --cells 2 --out cells-run {TINY}",
}
STUDIES = {
    "study": f"tune own_code:Constant --search p=0.1..0.9 {TINY}",
    "study-fitted-q": f"tune fitted-q --steps 400 {SMALL_Q} {TINY}",  # in its default space
    "study-learned-model": "tune learned-model --steps 240 --set rounds=2 --set jitter=0.2 "
    f"--search boldness=0.5..2.0 {TINY}",
    "study-track": "tune own_code:Holding --search p=[10,20,40] --track 100k",
}
STUDIES = {out: f"{line} --trials 3 --seeds 1 --out {out}" for out, line in STUDIES.items()}
# The keywords of `benchmark`. Only the first entry is whole, and the last breaks a rule.
_PART = {"out": "suite-parts", "tasks": [SMALLEST_TASK]}
_MODEL = {"rounds": 2, "jitter": 0.25, "boldness": 0.6}
_Q = {"envs": 10, "rounds": 2, "updates": 8, "detail": 0.3, "remembered": 12, "jitter": 0.2}
_PPO = {"n_steps": 8, "batch_size": 32, "policy_kwargs": {"net_arch": [8]}}
ENTRIES = {
    "own": {"agent": "own_code:Holding", "out": "suite-benchmark", "name": "holding"},
    "learned-model": _PART
    | {"agent": "learned-model", "settings": {"steps": 240, "hyperparameters": _MODEL}},
    "fitted-q": _PART
    | {"agent": "fitted-q", "name": "fitted-q", "settings": {"steps": 100, "hyperparameters": _Q}},
    "ppo": _PART
    | {
        "agent": "ppo",
        "settings": {"steps": 128, "num_envs": 8, "exploring_starts": 0.5, "hyperparameters": _PPO},
    },
}
REPORT = "report own-run suite-loop suite-benchmark suite-parts suite-stated --out report"


def run(line, code=0):
    """What the command prints with --json."""
    with redirect_stdout(io.StringIO()) as out:
        assert main([*line.split(), "--json"]) == code, line
    return json.loads(out.getvalue())


def keep_only(folder, *patterns):
    for path in [*Path(folder).rglob("*")]:
        if path.is_file() and not any(map(path.match, patterns)):
            path.unlink()


def store_exact():
    os.environ["MINARI_DATASETS_PATH"] = str(Path("datasets").resolve())
    assert main(["instance", "1", "--out", "instance.json"]) == 0
    run(f"solve {TINY} --save solution.npz")
    run("solve independent --save solution-independent.npz")
    run(f"solve memory --cells 2 {TINY} --save solution-hidden.npz")
    run(f"dataset hold=8 lab/hold-v0 --noise 0.1 --episodes 3 {TINY}")
    run("reproduce --out paper")
    names = sorted(path.name for path in Path("paper").iterdir())
    keep_only("paper", "*.json", "*.csv", "*.md")
    return names


def store_experiments():
    run("compare experiment.toml --out experiment")
    run(f"compare --agents own_code:Failing --seeds 1 --out failed {TINY}", code=1)
    paths.leave_out_of_traceback(next(Path("failed").rglob("error.txt")))
    shutil.rmtree("experiment/figures")
    keep_only("experiment", "run.json", "weights.npz", "results.json", "*.csv")


def store_suite():
    for trial in Suite("100k").trials(**programs.OWN_LOOP):
        programs.play_trial(trial)
    for trial in islice(Suite("1m").trials(**programs.STATED_LOOP), 2):
        programs.play_trial(trial, steps=5000)
    trial = next(Suite("100k").trials("estimated", "suite-estimated", tasks=[SMALLEST_TASK]))
    stacked = FrameStackObservation(trial.make_env(), 2)
    trial.finish(lambda seen: (20 / seen[:, 0, :1]).clip(0, 1), stacked, steps=0)
    for keywords in ENTRIES.values():
        assert not benchmark(**keywords).failures


def store_report():
    """Whole, with its cache. It is packed, since the published runs make it large."""
    run(REPORT)
    with zipfile.ZipFile("report.zip", "w") as archive:
        for path in sorted(Path("report").rglob("*")):
            archive.write(path)
    shutil.rmtree("report")


def store_all():
    """Returns how each folder was made, and what its command printed."""
    figures = {"paper": store_exact(), "entries": ENTRIES, "report": REPORT}
    store_experiments()
    for kind, lines in {"runs": RUNS, "studies": STUDIES}.items():
        figures[kind] = {out: {"line": line, "printed": run(line)} for out, line in lines.items()}
    store_suite()
    store_report()
    return figures
