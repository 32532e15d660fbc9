import errno
import json
import os
import runpy
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from chlamydia_agents import Results, compare, write_report
from toy_learners import GUESS, guesses, scores, stamps, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_figures")]


def test_failures_and_crashes_stop_no_other_run(tmp_path):
    results = compare(guesses(3, fail_on=0, crash_on=1), tmp_path, workers=2)
    assert sorted(scores(results)) == [2]
    first, second = sorted(results.failures.values())
    assert "seed 0: RuntimeError: <b>no luck</b>" in first and "seed 1" in second
    assert Results.read(tmp_path).failures == results.failures


def test_only_missing_runs_are_done_and_other_settings_are_refused(tmp_path):
    compare(guesses(1), tmp_path)
    before = stamps(tmp_path)
    assert len(compare(guesses(2), tmp_path).runs) == 2
    assert before.items() < stamps(tmp_path).items()
    for changed in guesses(2, p=0.8), guesses([7], p=0.8):
        with pytest.raises(ValueError, match=r"hyperparameters\.p is unset, not 0\.8"):
            compare(changed, tmp_path)
    assert len(stamps(tmp_path)) == 2


def test_a_full_disk_leaves_no_half_run(tmp_path, monkeypatch):
    calls = []

    def fills_up(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:  # the weights are stored, and the record is not
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fills_up)
    with pytest.raises(OSError, match="the disk is full"):
        compare(guesses(1), tmp_path)
    assert not Results.read(tmp_path).runs
    assert len(compare(guesses(1), tmp_path).runs) == 1


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.usefixtures("without_workers")
def test_the_same_command_carries_on_after_an_interruption(tmp_path, chlamydia, interruption):
    command = [Path(sys.executable).with_name("chlamydia"), "compare", "--agents", GUESS, "--json"]
    command += ["--seeds=3", "--workers=1", "--capacity=24", f"--set=gate={tmp_path}"]
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **options, stderr=subprocess.PIPE) as first:
        try:
            wait_for(lambda: list(tmp_path.glob("*.waiting")))
        finally:
            first.send_signal(interruption)
        assert first.wait(60) != 0
        wait_for(lambda: is_gone(int(next(tmp_path.glob("*.waiting")).stem)))
        said = first.stderr.read()
    assert "Traceback" not in said and "[2/3] toy_learners:Guess" in said
    assert ("2 of 3 runs are finished" in said) == (interruption != signal.SIGKILL)
    finished = stamps(tmp_path)
    assert len(finished) == 2

    (tmp_path / "open").touch()
    assert len(chlamydia("", *command[1:]).json["runs"]) == 3
    assert finished.items() < stamps(tmp_path).items()


ANOTHER_COMMAND = """
from chlamydia_agents import compare
from chlamydia_agents.experiments import executors
from toy_learners import guesses

executors._Processes = lambda *_: executors._InThisProcess(progress=False)
print(len(compare(guesses([2, 3, 4], gate="."), "runs").runs))
"""


@pytest.mark.usefixtures("without_workers")
def test_two_commands_on_one_folder_share_the_work(workdir, monkeypatch):
    def open_the_gate_when_both_train():
        try:
            wait_for(lambda: len(list(workdir.glob("*.waiting"))) == 2)
        finally:
            (workdir / "open").touch()

    monkeypatch.setenv("TOY_LOG", "log")
    with (
        subprocess.Popen([sys.executable, "-c", ANOTHER_COMMAND], stdout=subprocess.PIPE) as other,
        ThreadPoolExecutor() as pool,
    ):
        opener = pool.submit(open_the_gate_when_both_train)
        results = compare(guesses([2, 3, 4], gate="."), "runs")
        opener.result()
        assert len(results.runs) == int(other.stdout.read()) == 3
    assert sorted((workdir / "log").read_text().splitlines()) == ["2 0.7", "3 0.7", "4 0.7"]


CELL = """
import numpy as np
from chlamydia_agents import Experiment, compare, load, train, tune, write_report

GOAL = 0.8

def ramp(x, y):
    return np.minimum(x / 100, 1)

class Fixed:
    def __init__(self, env_keywords, seed, shift=0.0): self.p, self.shift = np.array(0.0), shift
    def learn(self, steps, report): self.p = np.array(GOAL + self.shift)
    def predict(self, seen, deterministic=True): return np.full((len(seen), 1), self.p)
    def get_weights(self): return {"p": self.p}
    def set_weights(self, weights): self.p = weights["p"]
"""


def test_a_script_can_be_edited_around_its_class_and_run_again(workdir):
    for seeds in 1, 2:
        plan = f"Experiment([Fixed], [{{'capacity': 24}}], {seeds})"
        (workdir / "job.py").write_text(f"{'#' * seeds}\n{CELL}\nresults = compare({plan}, 'o')")
        assert len(runpy.run_path("job.py", run_name="__main__")["results"].runs) == seeds


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler and two workers, on loopback only. The workers start in a folder of their own."""
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    address_file = elsewhere / "scheduler.json"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    local.append(f"--scheduler-file={address_file}")
    worker = ["worker", "--no-nanny", "--nthreads=1"]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *local], cwd=elsewhere)
        for role in (["scheduler", "--port=0"], worker, worker)
    ]
    try:
        wait_for(lambda: address_file.exists() and address_file.read_text().endswith("}"))
        yield json.loads(address_file.read_text())["address"]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert not list(elsewhere.rglob("run.json"))


@pytest.mark.usefixtures("without_workers")
def test_a_cluster_survives_a_killed_worker(tmp_path, cluster):
    def kill_a_busy_worker():
        try:
            wait_for(lambda: len(list(tmp_path.glob("*.waiting"))) == 2)
            os.kill(int(next(tmp_path.glob("*.waiting")).stem), signal.SIGKILL)
        finally:
            (tmp_path / "open").touch()

    experiment = guesses(8, gate=str(tmp_path), fail_on=0)
    with ThreadPoolExecutor() as pool:
        killer = pool.submit(kill_a_busy_worker)
        remote = compare(experiment, tmp_path / "remote", cluster=cluster)
        killer.result()
    assert len(remote.failures) == 1 and len(set(scores(remote).values())) == 7
    assert scores(remote) == scores(compare(experiment, tmp_path / "local", workers=1))


def test_a_notebooks_classes_and_death_rates_work_here_in_workers_and_on_dask(tmp_path, cluster):
    from jupyter_client import KernelManager

    manager = KernelManager(transport="ipc", ip=str(tmp_path / "kernel"))
    manager.start_kernel(cwd=tmp_path)
    kernel = manager.client()

    def run(code):
        heard = []
        reply = kernel.execute_interactive(code, timeout=200, output_hook=heard.append)["content"]
        text = "".join(message["content"].get("text", "") for message in heard)
        return text + reply.get("evalue", "")

    try:
        kernel.start_channels()
        kernel.wait_for_ready(60)
        assert run(CELL) == ""
        line = (
            "print(train(Fixed, out='one', c0=0.0045, capacity=100).run.result['expected_return'])"
        )
        assert float(run(line)) == pytest.approx(9.3945, abs=1e-4)
        plan = "Experiment([Fixed], [{'death_rate': ramp, 'capacity': 50}], seeds=2)"
        for out, where in ("local", "workers=1"), ("remote", f"cluster={cluster!r}"):
            assert (
                run(f"print(compare({plan}, '{out}', {where}, progress=False).failures)") == "{}\n"
            )
        line = f"tune(Fixed, out='s', trials=2, seeds=1, cluster={cluster!r}"
        line += ", space={'shift': [0, -0.5]}"
        assert "'shift': 0}" in run(f"print({line}, death_rate=ramp, capacity=50, progress=False))")

        assert run(CELL + "load('one');  # the same definitions again") == ""
        assert "has changed" in run(CELL.replace("self.p)", "self.p / 2)") + "load('one')")
        assert "has changed" in run(CELL + f"GOAL = 0.7; compare({plan}, 'local')")
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
    with pytest.warns(UserWarning, match="defined in a notebook"):
        results = Results.read(tmp_path / "remote")
        write_report(results, tmp_path / "remote")
    assert scores(results) == scores(Results.read(tmp_path / "local"))
