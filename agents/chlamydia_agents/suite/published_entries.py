"""The published entries: a file for each track and agent, with a line for each run."""

import json
from collections.abc import Iterable
from pathlib import Path

from chlamydia_agents.runs.folders import slug
from chlamydia_agents.runs.scored_run import ScoredRun
from chlamydia_env.support.files import write_text

FOLDER = Path(__file__).with_name("entries")


def published_runs(suite: str) -> list[ScoredRun]:
    """Return the runs of all published entries on a track."""
    return [
        ScoredRun.from_json(json.loads(line), path)
        for path in sorted((FOLDER / suite).glob("*.jsonl"))
        for line in path.read_text("utf-8").splitlines()
    ]


def publish(runs: Iterable[ScoredRun]) -> None:
    """Write these as all the runs of their one entry."""
    ordered = sorted(runs, key=lambda run: (run.task, run.seed))
    lines = [json.dumps(run.as_json(), separators=(",", ":")) + "\n" for run in ordered]
    write_text(FOLDER / str(ordered[0].suite) / f"{slug(ordered[0].agent)}.jsonl", "".join(lines))
