"""An Optuna study on disk. It holds finished trials only, so a stop changes no later one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import optuna
from optuna.trial import FrozenTrial, TrialState
from sqlalchemy import URL

from chlamydia_agents.learners.user_code import imports_hash, is_current
from chlamydia_env.model.stored_keywords import as_json
from chlamydia_env.support.files import check_format
from chlamydia_env.support.signals import raise_if_stopped
from chlamydia_env.support.user_warnings import warn

FORMAT, VERSION = "chlamydia-study", 1
_TRIES_FOR_A_NEW_TRIAL = 30


class Study:
    def __init__(
        self, folder: Path, identity: dict[str, Any], distributions: dict[str, Any]
    ) -> None:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        path, self._distributions = folder / "study.db", distributions
        try:
            if not path.exists():  # its tables are made one by one, and a stop could come between
                draft = folder / ".study.partial"
                draft.unlink(missing_ok=True)
                optuna.storages.RDBStorage(_url(draft)).engine.dispose()
                draft.rename(path)
            self._study = optuna.create_study(
                study_name="regret", storage=_url(path), load_if_exists=True
            )
        except Exception as error:  # of SQLite, SQLAlchemy or Optuna
            cause = str(error).partition("\n")[0]
            raise ValueError(f"cannot open {path}: {cause}; move it away to start anew") from None
        identity = as_json("the study", {"format": FORMAT, "version": VERSION} | identity)
        if "identity" not in self._study.user_attrs:
            self._study.set_user_attr("identity", identity)
        _check_same(self._study.user_attrs["identity"], identity, folder)
        imports = imports_hash(identity["run"]["settings"]["algorithm"])
        if "imports" not in self._study.user_attrs:
            self._study.set_user_attr("imports", imports)
        if self._study.user_attrs["imports"] != imports:
            warn(
                f"a file that the algorithm imports has changed since the study in {folder} began, "
                "so its earlier regrets may not hold; restore the file, or use another folder"
            )

    @property
    def trials(self) -> list[FrozenTrial]:
        """Optuna cannot change a finished one, so a later try takes its place only here."""
        stored = self._study.get_trials(False, (TrialState.COMPLETE, TrialState.FAIL))
        again = [trial for trial in stored if "again" in trial.user_attrs]
        return [
            next((later for later in reversed(again) if later.params == trial.params), trial)
            for trial in stored
            if "again" not in trial.user_attrs
        ]

    def worth_another_try(self) -> list[dict[str, Any]]:
        """The parameters of those that failed. No error tells whether its cause has passed."""
        errors = {repr(t.params): (t.params, t.user_attrs.get("error")) for t in self.trials}
        return [own for own, error in errors.values() if error]

    def propose(self) -> dict[str, Any]:
        """The next parameters, new if any can be found. They follow from the trials alone."""
        trials, scratch = self.trials, optuna.create_study()
        scratch.add_trials(trials)
        scratch.sampler = optuna.samplers.TPESampler(seed=len(trials))
        for attempt in range(_TRIES_FOR_A_NEW_TRIAL):
            parameters = scratch.ask(self._distributions).params
            if self.earlier(parameters) is None:
                break
            scratch.sampler = optuna.samplers.RandomSampler(seed=1000 * len(trials) + attempt)
        return parameters

    def earlier(self, parameters: Mapping[str, Any]) -> float | str | None:
        """The regret or the error of a trial with these parameters, if there was one."""
        for trial in self.trials:
            if trial.params == parameters:
                return trial.user_attrs.get("error", trial.value)
        return None

    def record(
        self, parameters: dict[str, Any], result: float | str, notes: dict[str, Any], again: bool
    ) -> None:
        raise_if_stopped()
        outcome: dict[str, Any] = {"value": result, "user_attrs": dict(notes)}
        if isinstance(result, str):
            outcome = {"state": TrialState.FAIL, "user_attrs": {"error": result}}
        outcome["user_attrs"] |= {"again": True} if again else {}
        trial = optuna.trial.create_trial(
            params=parameters, distributions=self._distributions, **outcome
        )
        self._study.add_trial(trial)


def _url(path: Path) -> str:
    return URL.create("sqlite", database=str(path)).render_as_string()


def _check_same(stored: dict[str, Any], identity: dict[str, Any], folder: Path) -> None:
    check_format(stored, FORMAT, VERSION, folder)
    run, stored_hash = identity["run"], stored["run"]["source_hash"]
    if is_current(run["settings"]["algorithm"], stored_hash):
        identity = identity | {"run": run | {"source_hash": stored_hash}}
    for key, value in identity.items():
        if stored[key] != value:
            what = "agent, code, scenario or settings" if key == "run" else key
            raise ValueError(f"{folder} holds a study with other {what}; use another output folder")
