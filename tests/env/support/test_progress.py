import pytest

from chlamydia_baselines import solve
from chlamydia_env.support import progress


def test_a_long_solve_says_how_far_it_is_without_a_terminal(monkeypatch, capsys):
    solve("threshold")  # which may say that it compiles
    capsys.readouterr()
    solve("threshold")
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    solve("threshold", progress=False)
    assert not capsys.readouterr().err
    solve("threshold")
    assert capsys.readouterr().err.startswith("solving: ")


@pytest.mark.parametrize(("show", "lines"), [(None, "[2/3] second\n"), (False, "")])
def test_lines_take_the_place_of_a_bar(show, lines, capsys):
    with progress.progress_bar("runs", 3, show) as report:
        report(1)
        report(2, "second")
    assert capsys.readouterr() == ("", lines)
