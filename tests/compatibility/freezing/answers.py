"""What functions return and what commands print."""

import os
import pickle
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import chlamydia_agents as agents
from compatibility import programs
from compatibility.freezing import paths
from compatibility.freezing.folders import run
from compatibility.released import TINY_OPTIONS as TINY
from compatibility.snapshots import snapshot

# Those that train are in `folders`.
COMMANDS = {
    "solve": f"solve --cvar 0.5 --action-levels 5 {TINY}",
    "evaluate": f"evaluate hold=8 --noise 0.1 --cvar 0.5 {TINY}",
    "evaluate a run": "evaluate preset-run",
    "evaluate a function": f"evaluate own_code:shrinking --epsilon 0.1 {TINY}",
    "simulate": f"simulate hold=8 --episodes 20 --seed 4 {TINY}",
    "diagnose": "diagnose sac-run --top 2",
    "export": "export sac-run",
    "dataset": f"dataset hold=8 lab/again-v0 --episodes 2 {TINY}",
}
BOARDS = {
    "published-100k": ["100k"],
    "published-1m": ["1m"],
    "entered": ["100k", "suite-loop", "suite-benchmark", "suite-parts"],
    "stated": ["1m", "suite-stated"],
}


def store_objects():
    """Each is pickled as it is returned, and again once it has worked out all that it can."""
    objects = {}
    for name, make in programs.OBJECTS.items():
        fresh = paths.dumps(thing := make())
        objects[name] = snapshot(programs.with_answers(name, thing))
        Path(f"object-{name}.pickle").write_bytes(pickle.dumps([fresh, paths.dumps(thing)]))
    # A report leaves its cache in the results.
    with TemporaryDirectory(dir=".") as out:
        results = agents.Results.read("own-run")
        agents.write_report(results, Path(out).name)
        Path("reported-results.pickle").write_bytes(paths.dumps(results))
    return objects


def store_leaderboards():
    boards = {}
    for name, (track, *folders) in BOARDS.items():
        board = agents.Suite(track).leaderboard(*folders)
        boards[name] = {"track": track, "folders": folders}
        boards[name]["standings"] = snapshot(programs.standings(board))
        if name == "stated":
            Path("leaderboard.pickle").write_bytes(paths.dumps(board))
            boards[name]["improvements"] = snapshot(board.improvements)
    return boards


def commands():
    """In a copy, since some write files."""
    with TemporaryDirectory() as copy:
        shutil.copytree(".", copy, dirs_exist_ok=True)
        os.environ["MINARI_DATASETS_PATH"] = str(Path(copy, "datasets"))
        with chdir(copy):
            return {
                name: {"line": line, "printed": snapshot(run(line), varying=["path"])}
                for name, line in COMMANDS.items()
            }
