"""A report's own copy of some results, so that writing it leaves the caller's as they were."""

from pathlib import Path

from chlamydia_agents.experiments.reference_policies import reference_runs
from chlamydia_agents.experiments.results import Results
from chlamydia_agents.report.cache import Cache
from chlamydia_agents.runs.scored_run import ScoredRun
from chlamydia_agents.suite.leaderboard import Leaderboard
from chlamydia_agents.suite.protocol import BUDGETS
from chlamydia_env.support.files import PathLike


class ResultsCopy(Results):
    """It takes the report's notices, and keeps the rules' scores in the report's cache."""

    def __init__(self, results: Results, out: PathLike) -> None:
        super().__init__(results.runs, results.failures, results.notices, results.suite_runs)
        self.cache = Cache(Path(out, "figures", ".cache"))
        suites = {str(run.suite) for run in self.suite_runs.values()}
        for unknown in sorted(suites - BUDGETS.keys()):
            self.add_notice(f"runs of the track {unknown} are left out: upgrade chlamydia-env")
        runs = self.suite_runs.values()
        self.leaderboards = [Leaderboard(suite, runs) for suite in BUDGETS if suite in suites]

    def _references(self, scenario: str) -> list[ScoredRun]:
        return reference_runs(self._first_on[scenario].spec, self.cache.get, self.add_notice)
