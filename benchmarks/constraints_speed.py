"""Optima under a cost on `balanced`: python benchmarks/constraints_speed.py"""

import resource
import time

from chlamydia_baselines import pareto_front, solve_constrained
from chlamydia_env import make_env

CASES = {
    "no-ebs": ("no-ebs", 0.05),
    "time": ("time", 8),
    "under 100 EBs": (lambda x, y: (x == 0) & (y < 100), 0.25),
    "over 200 RBs": (lambda x, y: x > 200, 0.5),
}


def timed(call, *arguments):
    start = time.perf_counter()
    result = call(*arguments, progress=False)
    return f"{time.perf_counter() - start:.1f} s for {result}"


if __name__ == "__main__":
    for name, (cost, limit) in CASES.items():
        env = make_env(cost=cost)
        solve_constrained(env, limit, progress=False)  # so that all is compiled
        print(
            f"{name}: {timed(solve_constrained, env, limit)}; {timed(pareto_front, env)}",
            flush=True,
        )
    print(f"at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
