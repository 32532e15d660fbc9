"""SIGTERM stops the work within moments, whatever code it lands in."""

import os
import signal
import time

import pytest

from chlamydia_agents import tune
from chlamydia_agents.training.stopping import stop_message
from chlamydia_env.support.signals import Terminated
from references import TINY
from toy_learners import Guess


class InDestructor:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)


def in_bare_except():
    try:  # noqa: SIM105
        signal.raise_signal(signal.SIGTERM)
    except BaseException:
        pass


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("swallow", [InDestructor, in_bare_except])
def test_a_swallowed_signal_comes_again_and_cleaning_up_is_not_disturbed(swallow):
    done = []
    with pytest.raises(Terminated), stop_message(lambda: "nothing"):
        try:
            swallow()
            for _ in range(1000):
                time.sleep(0.01)
            done.append("work")
        finally:
            time.sleep(0.5)
            done.append("cleaning up")
    assert done == ["cleaning up"]
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


class ConvertsTheSignal(Guess):
    def learn(self, steps, report):
        try:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(5)
        except BaseException:
            raise SystemError("returned a result with an exception set") from None


def test_a_signal_that_becomes_another_error_is_no_failed_trial(tmp_path, capsys):
    with pytest.raises(Terminated):
        tune(ConvertsTheSignal, out=tmp_path, space={"p": [0.5, 0.6]}, seeds=1, **TINY)
    assert "stopped: 0 of" in capsys.readouterr().err
