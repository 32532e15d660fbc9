"""Where runs execute: here, in local processes or on a Dask cluster. Results return by value."""

import gc
import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from chlamydia_agents.runs.training_run import Run, RunSpec, Weights
from chlamydia_agents.training.execution import execute
from chlamydia_agents.training.run_specs import check_device
from chlamydia_env.model.stored_keywords import function_names
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.cpu_count import usable_cpus
from chlamydia_env.support.optional_imports import (
    MAIN,
    import_object,
    require_extra,
    temporarily_defined,
)
from chlamydia_env.support.progress import progress_bar, say
from chlamydia_env.support.signals import raise_if_stopped

Key = TypeVar("Key")
Execute = Callable[..., tuple[Run, Weights]]  # `execute`, or a function around it
_POLL_SECONDS = 0.05  # on Windows, Ctrl-C does not reach a wait that has no end
_RECOUNT_SECONDS = 5  # between two counts of a cluster's workers


class Pool(Protocol):
    """What is used of loky's executor."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]: ...

    def shutdown(self, *, kill_workers: bool) -> None: ...


class Job(NamedTuple):
    """A run, with where it logs and the function that carries it out."""

    spec: RunSpec
    tensorboard: Path | None = None
    execute: Execute = execute


class Failure(NamedTuple):
    """An exception as text, since not every one survives the way back from a worker."""

    cause: str
    details: str
    is_of_the_worker: bool = False  # it died, so the run itself may be sound

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        return cls(cause, "".join(traceback.format_exception(error)))


Outcome = tuple[Run, Weights] | Failure


def attempt(
    job: Job, definitions: bytes | None = None, progress: Callable[[int], None] = lambda steps: None
) -> Outcome:
    """Carry out a job among the pickled definitions of a notebook, and return what came of it."""
    try:
        with temporarily_defined(pickle.loads(definitions) if definitions else {}):
            return job.execute(job.spec, progress, job.tensorboard)
    except (Exception, SystemExit) as error:
        raise_if_stopped()
        return Failure.of(error)


class Executor(ABC):
    """A place where jobs are carried out."""

    @abstractmethod
    def run(self, jobs: Iterable[tuple[Key, Job]]) -> Iterator[tuple[Key, Outcome]]:
        """Yield each outcome as it comes. A job is taken only when there is room for it."""

    def close(self) -> None:  # noqa: B027
        """Stop what is still running."""


def executor_for(
    specs: Sequence[RunSpec], workers: int | None, cluster: str | None, progress: bool | None
) -> closing[Executor]:
    """Return the cluster if one is given, this process for a single run, and otherwise workers."""
    if cluster is not None and workers is not None:
        raise ValueError("workers has no effect with a cluster")
    count = usable_cpus() if workers is None else whole_number("workers", workers, 1)
    if cluster is not None and specs:
        return closing(_Cluster(_definitions(specs), cluster))
    for spec in specs:
        check_device(spec)
    if len(specs) > 1:
        return closing(_Processes(_definitions(specs), count))
    return closing(_InThisProcess(progress))


def _definitions(specs: Sequence[RunSpec]) -> bytes:
    """Pickle what these runs need of a notebook or script, since a worker cannot import that."""
    import cloudpickle

    names = {spec.settings.algorithm for spec in specs}
    names |= {name for spec in specs for name in function_names(spec.problem).values()}
    objects = {name: import_object(name) for name in sorted(names) if name.startswith(MAIN)}
    try:
        return cloudpickle.dumps(objects)
    except Exception as error:  # pickling runs the code of whatever it meets
        raise ValueError(
            f"cannot send {', '.join(objects)} to the workers: {error}; "
            "it uses a global that cannot be pickled; make that inside it, or use a module"
        ) from None


class _InThisProcess(Executor):
    def __init__(self, progress: bool | None) -> None:
        self._progress = progress

    def run(self, jobs: Iterable[tuple[Key, Job]]) -> Iterator[tuple[Key, Outcome]]:
        for key, job in jobs:
            label = f"{job.spec.agent} on {job.spec.scenario}"
            with progress_bar(label, job.spec.settings.steps, self._progress) as bar:
                outcome = attempt(job, progress=bar)
            yield key, outcome


class _Remote(Executor):
    """An executor in other processes, whose futures are polled."""

    def __init__(self, definitions: bytes) -> None:
        self._definitions = definitions

    @abstractmethod
    def _room(self) -> int:
        """Return how many jobs to have under way."""

    @abstractmethod
    def _submit(self, job: Job) -> Any:
        """Start a job, and return its future."""

    @abstractmethod
    def _release(self, future: Any) -> None:
        """Free what a finished job held."""

    def run(self, jobs: Iterable[tuple[Key, Job]]) -> Iterator[tuple[Key, Outcome]]:
        waiting = iter(jobs)
        busy: dict[Any, Key] = {}
        while True:
            room = max(self._room() - len(busy), 0)
            for key, job in islice(waiting, room):
                busy[self._submit(job)] = key
            if not busy:
                return
            time.sleep(_POLL_SECONDS)
            for future in [future for future in busy if future.done()]:
                try:
                    outcome = future.result()
                except Exception as error:  # its worker died
                    raise_if_stopped()
                    outcome = Failure.of(error)._replace(is_of_the_worker=True)
                key = busy.pop(future)
                self._release(future)
                yield key, outcome


class _Processes(_Remote):
    """Local workers. Each has a pool of its own, so that a crash takes one run with it."""

    def __init__(self, definitions: bytes, count: int) -> None:
        super().__init__(definitions)
        self._count = count
        self._idle: list[Pool] = []
        self._busy: dict[Future[Outcome], Pool] = {}

    def _room(self) -> int:
        return self._count

    def _submit(self, job: Job) -> Future[Outcome]:
        if not self._idle:
            self._idle.append(worker_pool(1))
        future = self._idle[-1].submit(attempt, job, self._definitions)
        self._busy[future] = self._idle.pop()
        return future

    def _release(self, future: Future[Outcome]) -> None:
        pool = self._busy.pop(future)
        if future.exception() is None:
            self._idle.append(pool)
        else:
            pool.shutdown(kill_workers=True)

    def close(self) -> None:
        for pool in [*self._idle, *self._busy.values()]:
            pool.shutdown(kill_workers=True)


def worker_pool(count: int) -> Pool:
    """Start workers through loky, which neither forks nor runs the caller's script again."""
    from loky import ProcessPoolExecutor

    environment = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "4e9"  # cached solutions are no leak
    return ProcessPoolExecutor(
        count, initializer=_prepare_worker, initargs=(os.getpid(),), env=environment
    )


def _prepare_worker(parent_pid: int) -> None:
    gc.set_threshold(20_000)  # by default, collecting takes a quarter of the time to import torch
    # loky makes its own way of starting processes the default, and an AsyncVectorEnv fails on it.
    multiprocessing.set_start_method(multiprocessing.get_all_start_methods()[0], force=True)
    _exit_with_parent(parent_pid)


def _exit_with_parent(pid: int) -> None:
    """Leave signals to the parent, and end when it does, since only it can store a result."""
    import psutil

    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        try:
            parent = psutil.Process(pid)  # on Windows, getppid() never changes
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _Cluster(_Remote):
    """The workers of a Dask scheduler."""

    def __init__(self, definitions: bytes, address: str) -> None:
        require_extra("cluster")
        from distributed import Client

        super().__init__(definitions)
        self._client = Client(address, timeout=10, set_as_default=False)
        self._count_workers()
        if not self._workers:
            say(f"waiting for workers, of which the scheduler at {address} has none yet")

    def _count_workers(self) -> None:
        self._workers = len(self._client.nthreads())
        self._counted_at = time.monotonic()

    def _room(self) -> int:
        if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            self._count_workers()
        return 2 * self._workers + 2  # a queue, so that an adaptive cluster grows

    def _submit(self, job: Job) -> Any:
        return self._client.submit(attempt, job, self._definitions, pure=False)

    def _release(self, future: Any) -> None:
        future.release()  # or a lost worker would have this run done again

    def close(self) -> None:
        self._client.close()
