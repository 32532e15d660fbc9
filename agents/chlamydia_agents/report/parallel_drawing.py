"""Other cores fill the cache from the end of the page, while this process goes from its start.

Nothing comes back from them. What they fail to draw is drawn here, where the failure is reported.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from chlamydia_agents.experiments.executors import worker_pool
from chlamydia_agents.experiments.results import Results, row_name
from chlamydia_agents.report.agent_sections import AgentSections
from chlamydia_agents.report.cache import Cache
from chlamydia_agents.runs.agent import load_unchecked
from chlamydia_env.model.stored_keywords import function_names
from chlamydia_env.support.cpu_count import usable_cpus

Claim = Callable[[str, str], None]
_SECTIONS_A_WORKER = 8  # a worker takes as long to start as several take to draw


@contextmanager
def drawing_in_parallel(results: Results, figures: Path, cache: Cache) -> Iterator[Claim]:
    """Yields a function to call before each section: it takes that back, or waits for it."""
    jobs, futures = {}, dict[tuple[str, str], Any]()
    a_run_of = {(r.spec.scenario, row_name(r.spec.agent)): r for r in results.runs.values()}
    for (scenario, name), run in a_run_of.items():
        sections = AgentSections(results, scenario, figures, cache)
        has_users_code = run.spec.algorithm.is_users_code or function_names(run.spec.problem)
        if not (has_users_code or run.is_estimate or sections.png(name).exists()):
            jobs[scenario, name] = sections, name, results.median_folder(scenario, name)
    workers, pool = min(usable_cpus() - 1, len(jobs) // _SECTIONS_A_WORKER), None

    def claim(scenario: str, name: str) -> None:
        future = futures.get((scenario, name))
        if future and not future.cancel():
            with suppress(Exception):
                future.result()

    try:
        with suppress(ImportError):  # without the agents extra, nothing can be loaded anyway
            pool = worker_pool(workers) if workers else None
        for key in sorted(jobs, key=lambda key: -results.scenarios.index(key[0])) if pool else ():
            futures[key] = pool.submit(_draw, *jobs[key])  # type: ignore[union-attr]
        yield claim
    finally:
        if pool:
            pool.shutdown(kill_workers=True)


def _draw(sections: AgentSections, name: str, folder: Path) -> None:
    sections.stored(name, load_unchecked(folder), folder)
