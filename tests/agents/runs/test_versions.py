import shutil
import subprocess
from pathlib import Path

import pytest

import chlamydia_env
from chlamydia_agents.runs import versions


@pytest.fixture
def commit_of(tmp_path, monkeypatch):
    """What is recorded if the packages lie in this folder of a new repository."""

    def recorded(folder, agents):
        monkeypatch.setattr(chlamydia_env, "__file__", str(folder / "chlamydia_env/__init__.py"))
        monkeypatch.setattr(versions, "__file__", str(agents / "chlamydia_agents/runs/versions.py"))
        return versions._commit.__wrapped__()

    if not shutil.which("git"):
        pytest.skip("needs git")
    Path(tmp_path, "code.py").write_text("")
    for line in "init", "add .", "-c user.name=test -c user.email=test@example.org commit -m first":
        subprocess.run(["git", *line.split()], cwd=tmp_path, check=True, capture_output=True)
    return recorded


def test_a_checkout_gives_its_commit_and_says_if_the_code_has_changed(commit_of, tmp_path):
    (branch,) = tmp_path.glob(".git/refs/heads/*")
    assert commit_of(tmp_path, tmp_path / "agents") == branch.read_text().strip()
    Path(tmp_path, "code.py").write_text("changed = True")
    assert commit_of(tmp_path, tmp_path / "agents") == branch.read_text().strip() + "-modified"


def test_a_users_repository_is_not_taken_for_ours(commit_of, tmp_path):
    assert commit_of(tmp_path / "site-packages", tmp_path / "site-packages") == ""
    assert commit_of(tmp_path, tmp_path) == ""  # pip install --target .
