"""What functions return and commands print has all that it had in each release."""

import pickle

import pytest

from chlamydia_agents import Results
from compatibility import programs
from compatibility.corrections import corrected_object
from compatibility.releases import FLOAT32, each_name, each_release
from compatibility.snapshots import assert_holds, snapshot


@each_name("objects")
def test_what_a_function_returns(release, name, reading):
    now = programs.with_answers(name, programs.OBJECTS[name]())
    assert_holds(now, corrected_object(release, name), 10 * FLOAT32, name)


@each_name("objects")
def test_a_pickled_object(release, name, reading):
    for content in pickle.loads(release.pickled(f"object-{name}")):
        now = programs.with_answers(name, pickle.loads(content))
        assert_holds(now, corrected_object(release, name), 10 * FLOAT32, name)


@each_release("outputs.pickle")
def test_pickled_outputs(release, reading):
    """The first release has these in one file, and no snapshots."""
    outputs, rule = release.unpickle("outputs"), release.frozen("figures", "policies")["rule"]
    score = outputs["evaluation"].summary()["expected_return"]
    assert score == rule == pytest.approx(outputs["curves"].ebs[-1])
    assert len(outputs["experiment"].plan()) == 8 and "bias" in outputs["critic"].in_words()
    fresh = Results.read("experiment")
    assert [row.name for row in outputs["results"].rows] == [row.name for row in fresh.rows]


@each_name("commands")
@pytest.mark.usefixtures("stored", "blank_figures")
def test_what_a_command_prints(release, name, chlamydia):
    then = release.frozen("commands", name)
    assert_holds(chlamydia(then["line"], "--json").json, then["printed"], 10 * FLOAT32)


@pytest.mark.parametrize("changed", [{}, {"a": [1.0]}, {"a": [1.0, 2.1]}, {"a": [1.0, None]}])
def test_the_check_itself_notices_a_loss(changed):
    then = snapshot({"a": (1.0, 2.0)})
    assert_holds({"a": [1.0, 2.0], "more": 0}, then)
    with pytest.raises(AssertionError):
        assert_holds(changed, then)


@pytest.mark.parametrize("changed", ["9.3363", "", "9", 9.336213442891939])
def test_a_number_in_a_table_may_differ_only_in_its_last_digits(changed):
    assert_holds("9.336213442891928", "9.336213442891939")
    with pytest.raises(AssertionError):
        assert_holds(changed, "9.336213442891939")
