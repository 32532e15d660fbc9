import shutil
import sys
import tempfile

import pytest

RUN_FILES = ("run.json*", "weights.npz*", "trial.json*", "error.txt")  # those set aside too


def _work_in(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(folder / "datasets"))
    yield folder
    sys.modules.pop("own_code", None)  # each release has its own


@pytest.fixture(scope="session")
def copies():
    return {}


@pytest.fixture
def reading(release, copies, tmp_path_factory, monkeypatch):
    """A copy of the release's folder as the working directory, for tests that change nothing."""
    if release not in copies:
        copies[release] = tmp_path_factory.mktemp("released")
        shutil.copytree(release.folder, copies[release], dirs_exist_ok=True)
    yield from _work_in(copies[release], monkeypatch)


@pytest.fixture
def stored(release, workdir, monkeypatch):
    """As `reading`, but a copy of the test's own."""
    shutil.copytree(release.folder, workdir, dirs_exist_ok=True)
    yield from _work_in(workdir, monkeypatch)


@pytest.fixture
def no_training(stored, monkeypatch):
    """In this process any training is an error. That of workers shows in the runs' files."""
    import own_code

    from chlamydia_env import ChlamydiaVectorEnv

    def refuse(*_):
        raise AssertionError("a stored run was trained again")

    def files():
        paths = [path for name in RUN_FILES for path in stored.rglob(name)]
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}

    monkeypatch.setattr(own_code.Constant, "learn", refuse)
    monkeypatch.setattr(ChlamydiaVectorEnv, "step", refuse)
    before = files()
    yield
    assert files() == before


@pytest.fixture
def published_then(release, monkeypatch):
    """Only the runs that the release had published, since agents and seeds are added."""
    from chlamydia_agents.suite import leaderboard

    def published_runs(suite, published_now=leaderboard.published_runs):
        board = release.frozen("leaderboards", f"published-{suite.partition('-')[0]}")
        scores = {name: own["scores"] for name, own in board["standings"]["by name"].items()}
        runs = published_now(suite)
        return [run for run in runs if f"{run.task}, {run.seed}" in scores.get(run.agent, ())]

    monkeypatch.setattr(leaderboard, "published_runs", published_runs)


@pytest.fixture
def own_temporary_folder(tmp_path, monkeypatch):
    """A trial's env that is stepped in another process leaves a note there."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
