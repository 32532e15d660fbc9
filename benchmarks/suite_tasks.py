"""The suite's instances, found anew by their rule: python benchmarks/suite_tasks.py"""

from itertools import count

from chlamydia_agents import Suite
from chlamydia_baselines import best_rule, evaluate
from chlamydia_baselines.policies.rules import RULES


def first_instances(start: int, each: int) -> tuple[str, ...]:
    """Return the first so many hard instances from a seed on, and as many middling ones."""
    hard, middling = [], []
    for task in (f"instance-{seed}" for seed in count(start)):
        share = max(evaluate(best_rule(name, task), task).share_of_optimum for name in RULES)
        if share < 0.99:
            kind = hard if share < 0.95 else middling
            kind.append(task)
            print(f"{task}: the best rule has {share:.2%}")
        if min(len(hard), len(middling)) >= each:
            break
    return (*hard[:each], *middling[:each])


if __name__ == "__main__":
    suite = Suite("100k")
    assert first_instances(1000, 4) == suite.tasks[4:]
    assert first_instances(2000, 2) == suite.tuning_tasks
