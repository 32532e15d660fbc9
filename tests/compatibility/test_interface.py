"""Every name, parameter, flag and preset of each release is still there, and means the same."""

import importlib
from dataclasses import asdict

from compatibility import programs, released
from compatibility.releases import RELEASES, each_name, each_release
from compatibility.snapshots import assert_holds, imported

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def assert_takes_every_old_call(new, old):
    positional = [parameter for parameter in old if parameter[1] in POSITIONAL]
    assert new[: len(positional)] == positional
    assert [parameter for parameter in old if parameter not in new] == []
    added = [parameter for parameter in new if parameter not in old]
    assert all(default != "required" or kind.startswith("VAR") for _, kind, default in added)


def assert_has_members(thing, members):
    now = released.describe(thing)
    assert [member for member in members if member not in now] == []
    for member, parameters in members.items():
        assert_takes_every_old_call(now[member], parameters)


def test_no_release_is_overlooked():
    assert {"0.1.0", "0.2.0"} <= {*map(str, RELEASES)}


@each_name("interface", "names")
def test_a_public_name(release, name):
    package, _, short = name.partition(".")
    then = release.frozen("interface", "names")[name]
    assert short in importlib.import_module(package).__all__
    assert imported(f"{then['module']}.{short}") is imported(name)
    assert_has_members(imported(name), then["members"])


@each_name("interface", "returned")
def test_a_class_of_what_is_returned(release, name):
    assert_has_members(imported(name), release.frozen("interface", "returned")[name])


@each_release()
def test_every_module_still_imports(release):
    """The classes that pickles of public objects name are tested by opening those pickles."""
    for path in release.frozen("interface", "modules") or release.frozen("interface", "classes"):
        assert importlib.import_module(path).__name__ == path


@each_release()
def test_flags(release):
    now = released.flags(importlib.import_module("chlamydia_agents.cli").app)
    for command, then in release.frozen("interface", "flags").items():
        assert then.items() <= now[command].items(), command
        arguments = [name for name in then if not name.startswith("-")]
        assert [name for name in now[command] if name[0] != "-"][: len(arguments)] == arguments


@each_name("interface", "presets")
def test_a_preset(release, name):
    """With other settings, a folder that holds runs of it would not resume."""
    for scenario, then in release.frozen("interface", "presets")[name].items():
        now = asdict(programs.preset_settings(name, scenario))
        assert_holds(now, then, tolerance=0, where=scenario)
        for table in "env", "hyperparameters", "features":
            assert len(now[table]) == len(then[table]), f"{table} has more on {scenario}"
