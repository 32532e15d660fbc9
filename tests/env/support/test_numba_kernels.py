import subprocess
import sys

import pytest

MODULE = """
from chlamydia_env.support.numba_kernels import kernel

@kernel
def double(x):
    return 2 * x
"""
WORKER = """
import gc, time
from numba.core import event
from own_kernel import double

class Slow(event.Listener):
    def on_start(self, _): print("compiles"); time.sleep(0.5)
    def on_end(self, _): pass

event.register("numba:compile", Slow())
print("ready", flush=True); input()
print(double(21), gc.isenabled())
"""


@pytest.mark.slow
def test_of_workers_that_start_together_one_compiles(tmp_path):
    (tmp_path / "own_kernel.py").write_text(MODULE)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER], cwd=tmp_path, **pipes) for _ in range(2)
    ]
    assert [worker.stdout.readline() for worker in workers] == 2 * ["ready\n"]
    for worker in workers:
        print(file=worker.stdin, flush=True)
    printed = sorted(worker.communicate(timeout=120)[0] for worker in workers)
    assert printed == ["42 True\n", "compiles\n42 True\n"]


def test_kernels_compile_where_nothing_can_be_cached(python):
    """numba finds no place to cache a function without a file, as on a read-only install."""
    code = (
        "from chlamydia_env.support.numba_kernels import kernel\nprint(kernel(lambda x: x + 1)(1))"
    )
    assert python(code) == "2"


OTHER_NUMBA = """
import sys, numba
numba.njit(lambda: 0)()  # its own imports are done now

def njit(*arguments, real=numba.njit, **options):
    if "no_cfunc_wrapper" in options:
        raise KeyError("unrecognized option")
    return real(*arguments, **options)

numba.njit = njit
del numba.core.dispatcher.Dispatcher.stats, numba.core.event
sys.modules["numba.core.event"] = sys.modules["numba.core.compiler_lock"] = None

from chlamydia_env.support.numba_kernels import announcing_compilation, kernel
double = kernel(lambda x: 2 * x)
with announcing_compilation(double, "it"):
    print(double(21))
"""


def test_kernels_do_without_what_numba_does_not_promise(python):
    assert python(OTHER_NUMBA) == "42"
