"""Each public name says what it takes, gives and raises, and its example runs."""

import doctest
import importlib
import inspect
import re
import textwrap

import pytest

from chlamydia_agents.learners.preset_tables import presets

PACKAGES = "chlamydia_env", "chlamydia_env.gymnax", "chlamydia_baselines", "chlamydia_agents"
EXPORTED = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in map(importlib.import_module, PACKAGES)
    for name in package.__all__
}
PUBLIC = {name: x for name, x in EXPORTED.items() if inspect.isclass(x) or inspect.isfunction(x)}
# Calls return the other classes, so users need not know their arguments.
BUILT_BY_USERS = {
    "Categorical",
    "CategoricalPPO",
    "CategoricalPolicy",
    "ChlamydiaEnv",
    "ChlamydiaVecEnv",
    "ChlamydiaVectorEnv",
    "Experiment",
    "Gaussian",
    "MultiObjectiveEnv",
    "NoisyPolicy",
    "RecordRegret",
    "RegretCallback",
    "Rule",
    "SixValueStep",
    "Suite",
}
# The manual has one for each of these.
WITHOUT_AN_EXAMPLE = {"animate", "gradient_weights", "reproduce", "write_report"}


def section(thing, title):
    found = re.search(rf"^{title}:\n((?:(?: .*)?\n)+)", inspect.getdoc(thing) + "\n", re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("thing", PUBLIC.values(), ids=PUBLIC)
def test_it_describes_its_arguments_result_and_errors(thing):
    assert thing.__doc__ and not thing.__doc__.startswith(f"{thing.__name__}(")  # a dataclass's own
    if inspect.isclass(thing) and thing.__name__ not in BUILT_BY_USERS:
        return
    signature = inspect.signature(thing)
    names = [name for name in signature.parameters if name[0] != "_" and name != "unknown"]
    assert set(re.findall(r"^    \**(\w+):", section(thing, "Args"), re.M)) == set(names)
    if inspect.isfunction(thing):
        assert bool(section(thing, "Returns")) == (signature.return_annotation is not None)
        assert section(thing, "Raises")
        assert section(thing, "Examples") or thing.__name__ in WITHOUT_AN_EXAMPLE


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if section(PUBLIC[name], "Examples")])
@pytest.mark.usefixtures("without_workers", "blank_figures")
def test_its_example_runs(name, workdir, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir / "minari"))
    monkeypatch.setitem(presets()["learned-model"]["hyperparameters"], "rounds", 2)  # of 16
    example = textwrap.dedent(section(PUBLIC[name], "Examples"))
    names = {key.rpartition(".")[2]: thing for key, thing in PUBLIC.items()}
    test = doctest.DocTestParser().get_doctest(example, names, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test)
    assert attempted and not failed
