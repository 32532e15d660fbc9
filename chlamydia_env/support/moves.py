"""Where released modules went. Users' programs and pickles still name the old paths."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each package: a released module, and the modules that hold its names now.
_MOVES = {
    "chlamydia_env": {
        "checks": ["support.checks"],
        "commands": ["chlamydia_agents.commands.instances"],
        "compiled": ["support.compiled"],
        "console": ["chlamydia_agents.commands.console"],
        "death": ["model.death"],
        "files": ["support.files"],
        "imports": ["support.imports"],
        "instances": ["model.instances"],
        "keywords": ["model.keywords"],
        "process": ["model.process"],
        "progress": ["support.progress"],
        "rendering": ["rendering.renderer", "rendering.style"],
        "scenarios": ["model.scenarios"],
        "tables": ["chlamydia_baselines.presentation.tables"],
    },
    "chlamydia_baselines": {
        "binomial": ["backup.binomial"],
        "commands": ["chlamydia_agents.commands.exact"],
        "curves": ["evaluator.curves"],
        "diagnosis": ["evaluator.diagnosis"],
        "distributions": [
            "distributions.gaussian",
            "distributions.discrete",
            "distributions.uniform",
            "distributions.base",
            "backup.mixture",
        ],
        "evaluation": ["evaluator.evaluation"],
        "evaluator.examination": ["evaluator.policy_checks"],
        "evaluator.examination.modules": ["evaluator.policy_checks.module_snapshot"],
        "evaluator.examination.repeatability": ["evaluator.policy_checks.determinism"],
        "evaluator.examination.subject": ["evaluator.policy_checks.checked_policy"],
        "export": ["solver.export"],
        "forward": ["evaluator.forward"],
        "gradient": ["evaluator.gradient"],
        "induction": ["solver.induction"],
        "lattice": ["backup.lattice"],
        "newton": ["solver.newton"],
        "paper": ["paper.reproduction"],
        "plotting": ["presentation.plotting"],
        "policies": [
            "policies.state_policy",
            "policies.noise",
            "adapters.functions",
            "adapters.torch_inputs",
        ],
        "policy_values": ["evaluator.policy_values"],
        "rules": ["policies.rules", "evaluator.rule_search"],
        "sb3_policies": ["adapters.sb3"],
        "search": ["solver.search"],
        "simulation": ["evaluator.simulation"],
        "solution": ["solver.solution"],
        "storage": ["solver.storage"],
        "subdivision": ["solver.subdivision"],
        "values": ["backup.values"],
        "view": ["views.view", "views.reading", "views.maps"],
        "views.rehearsal": ["views.probe_rollout", "views.probe_env"],
        "views.stage": ["views.probe_env"],
        "views.witness": ["views.wrapper_check"],
    },
    "chlamydia_agents": {
        "agent": ["runs.agent", "runs.pretrained", "runs.sb3_zip"],
        "cli": ["commands.cli"],
        "comparison": ["experiments.comparison"],
        "critic": ["diagnostics.critic"],
        "exact_gradient": ["learners.sb3.exact_gradient"],
        "executors": ["experiments.executors"],
        "experiments": ["experiments.experiment", "runs.folders"],
        "features": ["learners.sb3.features"],
        "inspection": ["diagnostics.inspection"],
        "learners": ["learners.protocol", "learners.building", "learners.isolation"],
        "named_policies": ["commands.named_policies"],
        "report": ["report.page"],
        "results": ["experiments.results"],
        "runs": ["runs.record", "runs.folders"],
        "sb3_learner": ["learners.sb3.learner", "learners.sb3.algorithms"],
        "settings": ["learners.settings", "learners.presets"],
        "statistics": ["experiments.statistics"],
        "training": ["training.single", "training.planning", "training.execution"],
        "tuning": ["experiments.tuning", "experiments.search_spaces"],
        "vec_env": ["learners.sb3.vec_env"],
    },
}
# A released class, and its name now.
_RENAMED = {
    "Cue": "ProbeEnv",
    "Interview": "DeterminismCheck",
    "ModuleWatch": "ModuleSnapshot",
    "Subject": "CheckedPolicy",
    "Transcript": "ProbeRollout",
}
_HOMES = {
    f"{package}.{old}": [
        new if new.startswith("chlamydia_") else f"{package}.{new}" for new in homes
    ]
    for package, moves in _MOVES.items()
    for old, homes in moves.items()
}


def released_names(module: str, on_demand: tuple[str, ...] = ()) -> Callable[[str], Any]:
    """A `__getattr__` for a package that has the name of a released module, or held some.

    The submodules `on_demand` are imported when they are first named.
    """

    def find(name: str) -> Any:
        path = f"{module}.{name}"
        if path in _HOMES or name in on_demand:
            return importlib.import_module(path)
        if name == "__all__" and module in _HOMES:  # for `from package import *`
            homes = map(importlib.import_module, _HOMES[module])
            return [own for home in homes for own in vars(home) if not own.startswith("_")]
        # `from package import submodule` asks here first, and must not load the others.
        if name.isidentifier() and not (name.startswith("__") or importlib.util.find_spec(path)):
            for home in map(importlib.import_module, _HOMES.get(module, ())):
                if hasattr(home, name):
                    return getattr(home, name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _ReleasedModules(MetaPathFinder, Loader):
    """Stands last among the finders, so it is asked only about modules that have no file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_package = any(other.startswith(f"{name}.") for other in _HOMES)
        return ModuleSpec(name, self, is_package=is_package) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        homes = map(importlib.import_module, _HOMES[module.__name__])
        for home in reversed(list(homes)):
            vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})
        names = vars(module)
        names.update({old: names[new] for old, new in _RENAMED.items() if new in names})


sys.meta_path.append(_ReleasedModules())
