import pytest
from matplotlib.figure import Figure
from PIL import Image
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize

from chlamydia_agents import ChlamydiaVecEnv
from chlamydia_agents.commands.cli import app
from chlamydia_baselines import Solution, evaluate
from chlamydia_env import make_env
from references import OPTIMA

TINY = "--alpha 3 --beta 1 --c0 0.01 --capacity 24"


@pytest.mark.parametrize("name", [command.callback.__name__ for command in app.registered_commands])
def test_help(chlamydia, name):
    reply = chlamydia(f"{name} --help")
    assert reply.code == 0 and "json" in reply.out and name in chlamydia("").out


@pytest.mark.slow
def test_solve(chlamydia):
    reply = chlamydia("solve ChlamydiaToxicEB-v0 --state 72 11 --json").json
    assert (reply["optimal_return"], reply["value"]) == pytest.approx(
        (OPTIMA["toxic-eb"], 590.27798081)
    )
    assert "1.600000" in chlamydia("solve --death-time-pmf 0.2,0.8").out
    reply = chlamydia("solve threshold --capacity 4 --action-levels 2 --save s.npz --json").json
    assert (reply["optimal_return"], reply["continuous_optimal_return"]) == pytest.approx((2, 2.25))
    assert Solution.load("s.npz").optimal_return == 2


def test_an_instance_file_works_as_a_scenario(chlamydia):
    assert chlamydia("instance 1 --out mine.json").json["name"] == "instance-1"
    assert chlamydia("solve mine.json --json").json == chlamydia("solve instance-1 --json").json


@pytest.mark.slow
def test_evaluate_rules_and_users_code(chlamydia, workdir):
    (workdir / "mine.py").write_text(
        "def act(seen): return 0.75 + 0 * seen[:, :1]\ndef death(x, y): return 0 * x\n"
    )
    for policy in "mine:act", "Constant=0.75":
        reply = chlamydia(f"evaluate {policy} --death-rate mine:death --capacity 300 --json").json
        assert reply["expected_return"] == pytest.approx(81.99673712)
    assert "300.026800" in chlamydia("evaluate bang-bang").out
    assert chlamydia(f"evaluate optimal --noise 0.2 {TINY} --json").json["regret"] > 0.1


def test_simulate(chlamydia):
    reply = chlamydia("simulate --episodes 4000 --gif a.gif --json").json
    assert abs(reply["mean_return"] - OPTIMA["balanced"]) < 4 * reply["standard_error"] < 30
    assert Image.open("a.gif").n_frames > 2
    assert "512" in chlamydia("simulate bang-bang=9 --scenario threshold --capacity 1000000000").out


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_train_evaluate_diagnose(chlamydia, workdir):
    trained = chlamydia(f"train ppo --steps 1 --set num_envs=128 --out run {TINY} --json").json
    assert chlamydia("evaluate run --json").json["regret"] == pytest.approx(trained["regret"])
    exploring = chlamydia("evaluate run --stochastic --json").json["expected_return"]
    found = chlamydia("diagnose run --top 1000 --json").json
    assert sum(state["regret"] for state in found["costliest"]) == pytest.approx(trained["regret"])
    assert found["return_when_exploring"] == pytest.approx(exploring) != trained["expected_return"]
    assert found["critic"]["true_at_start"] == pytest.approx(exploring, abs=1e-3)
    assert (workdir / "run/diagnosis.png").exists() and "costliest" in chlamydia("diagnose run").out
    assert chlamydia("evaluate run --capacity 30 --json").json["regret"] != trained["regret"]


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures", "without_workers")
def test_compare_prints_all_side_by_side_and_fails_if_a_run_did(chlamydia):
    reply = chlamydia(
        f"compare --agents toy_learners:Guess --seeds 0,1 --steps 2e4 --set fail_on=1 {TINY}"
    )
    assert reply.code == 1 and "seed 1: RuntimeError" in reply.err
    assert all(name in reply.out for name in ("optimum", "toy_learners:Guess", "best hold rule"))


def test_tune(chlamydia):
    reply = chlamydia(
        f"tune toy_learners:Guess --search p=[0.1,0.7] --trials 4 --seeds 1 {TINY} --json"
    )
    assert reply.json["settings"] == {"hyperparameters": {"p": 0.7}}


def test_a_foreign_zip_needs_the_flag(chlamydia):
    env = make_env("threshold", capacity=20)
    model = SAC("MlpPolicy", env, seed=0)
    model.save("model.zip")
    line = "evaluate model.zip --scenario threshold --capacity 20 --json"
    assert "can run any code" in chlamydia(line).err
    assert chlamydia(line, "--allow-code").json["regret"] == pytest.approx(
        evaluate(model, env).regret
    )


@pytest.mark.usefixtures("blank_figures", "brief_ppo")
@pytest.mark.parametrize("norm_obs", [True, False])
def test_a_zip_is_refused_only_if_its_observations_were_normalised(
    chlamydia, workdir, monkeypatch, norm_obs
):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir / "minari"))
    envs = VecNormalize(ChlamydiaVecEnv(capacity=12), norm_obs=norm_obs)
    model = PPO("MlpPolicy", envs, seed=0).learn(1)
    model.policy.action_net.bias.data += 0.7
    model.save("model.zip")
    for line in (
        "evaluate model.zip --noise 0.1",
        "evaluate model.zip --episodes 10",
        "simulate model.zip --episodes 10",
        "diagnose model.zip",
        "dataset model.zip lab/model-v0 --episodes 2",
        "evaluate model.zip",
    ):
        reply = chlamydia(f"{line} --capacity 12 --allow-code --json")
        assert reply.code == (1 if norm_obs else 0), line
        if norm_obs:
            assert not reply.out and "VecNormalize.load" in reply.err
            assert "evaluate(policy, env)" in reply.err and "module:function" in reply.err

    (workdir / "mine.py").write_text(
        "from stable_baselines3 import PPO\n"
        "model = PPO.load('model.zip')\n"
        "def act(seen): return model.predict(seen, deterministic=True)[0]\n"
    )
    on_raw = evaluate(
        lambda seen: model.predict(seen, deterministic=True)[0], make_env(capacity=12)
    )
    assert chlamydia("evaluate mine:act --capacity 12 --json").json["regret"] == on_raw.regret
    assert norm_obs or reply.json["regret"] == on_raw.regret


@pytest.mark.slow
def test_reproduce(chlamydia, workdir, repository, monkeypatch):
    def paint_once(
        figure, file, format, **options
    ):  # and small, since painting takes the most time
        if format == "png":
            figure.set_layout_engine("none")
            save(figure, file, format=format, dpi=20)

    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", paint_once)
    results = chlamydia("reproduce --json").json
    page = (repository / "docs/paper.md").read_text("utf-8")
    for table in "optimal-returns.md", "table-1.md":
        assert (workdir / "paper" / table).read_text("utf-8") in page
    optima = results["optimal_returns"]
    assert optima["exact"] == pytest.approx(optima["paper"], abs=0.05)
    assert results["table_1"]["RB exact"] == pytest.approx(results["table_1"]["RB paper"], rel=0.04)
    assert [case["optimal_doublings"] for case in results["theorem_1"].values()] == [[9], [3, 4, 5]]
    assert len(list(workdir.glob("paper/*.png"))) == len(list(workdir.glob("paper/*.pdf"))) == 11


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve balnced", "did you mean 'balanced'"),
        ("solve --alpha -1", "alpha"),
        ("solve --c0 nan", "nan"),
        ("solve --capacity 1.5", "1.5"),
        ("solve --capacity 99999", "20000"),
        ("solve --death-time-pmf 0.5,x", "0.5,x"),
        ("solve missing.json", "missing.json"),
        ("solve --nonsense", "--nonsense"),
        ("slove", "slove"),
        ("evaluate", "Missing"),
        ("evaluate bangbang", "did you mean 'bang-bang'"),
        ("evaluate hold=x", "'x'"),
        ("evaluate .", "not a run folder"),
        ("evaluate nowhere:act", "No module named 'nowhere'"),
        ("evaluate math:sin", "array"),
        ("simulate --episodes 0", "episodes"),
        ("train --set gamma", "NAME=VALUE"),
        ("compare missing.toml", "missing.toml"),
        ("compare e.toml --seeds 2", "options"),
        ("tune --search gae_lambda=0..1", "0.0 and 1.0"),
        ("tune --search gae_lambda=0.1-0.9", "such as 0.1..0.9"),
        ("tune --search gae_lambda=true..2", "such as 0.1..0.9"),
        ("tune --search gae_lambda=1..Infinity", "such as 0.1..0.9"),
        ("tune --search gae_lambda=[NaN,1]", "choices for gae_lambda"),
        ("report .", "no finished run"),
        ("compare --agents ppo dqn", "--agents ppo,dqn"),
        ("compare --agents ppo dqn sac", "--agents ppo,dqn"),
        ("compare ppo", "did you mean --agents ppo"),
        ("compare --seeds 0-4", "0,1,2"),
        ("evaluate threshold", "--scenario threshold"),
        ("train instance-3", "--scenario instance-3"),
        ("train --steps 1e21", "at most 100000000000"),
        ("train --steps 1.5", "whole number"),
        ("train --set device=gpu", "unknown device"),
        ("train --set device=cuda:99", "not available"),
        ("train --set tensorboard_log=x", "--tensorboard"),
        ("train ars --set features.gain=2", "no effect on ARS"),
    ],
)
def test_a_mistake_gets_one_line(chlamydia, line, message):
    reply = chlamydia(line)
    assert reply.code != 0 and not reply.out
    assert len(reply.err.splitlines()) == 1 and message in reply.err


@pytest.mark.slow
def test_without_the_agents_extra(python):
    printed = python(
        "import sys\n"
        "from importlib.machinery import PathFinder\n"
        "find, absent = PathFinder.find_spec, ['torch', 'stable_baselines3', 'optuna', 'loky']\n"
        "PathFinder.find_spec = lambda name, *rest: None if name in absent else find(name, *rest)\n"
        "sys.stderr = sys.stdout\n"
        "from chlamydia_agents.commands.cli import main\n"
        "import matplotlib.figure; matplotlib.figure.Figure.savefig = lambda *_, **__: None\n"
        "small = ['--capacity', '20']\n"
        "lines = 'solve,evaluate hold,simulate,diagnose hold,train,compare,tune'.split(',')\n"
        "print([main(line.split() + small) for line in lines])"
    )
    assert printed.endswith("[0, 0, 0, 0, 1, 1, 1]")
    assert printed.count('pip install "chlamydia-env[agents]"') == 3


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("mine.json", "solve mine.json --save ./mine.json"),
        ("mine.json", "simulate --scenario mine.json --gif mine.json"),
        ("results.json", "compare --scenarios results.json --out ."),
        ("run.json", "train --scenario run.json --out ."),
        ("mine.py", "solve --death-rate mine:death --capacity 9 --save mine.py"),
    ],
)
def test_no_command_overwrites_its_own_input(chlamydia, workdir, name, line):
    text = "def death(x, y): return 0 * x" if name == "mine.py" else chlamydia("instance 1").out
    (workdir / name).write_text(text)
    assert "would overwrite the input" in chlamydia(line).err
    assert (workdir / name).read_text() == text


@pytest.mark.parametrize(
    ("line", "least"), [("ppo --steps 16000", "32,768"), ("dqn --steps 9000", "12,560")]
)
def test_a_budget_too_small_to_learn_from_brings_a_warning(chlamydia, line, least):
    assert f"least budget for these settings is {least}" in chlamydia(f"train {line} {TINY}").err


@pytest.mark.parametrize(
    "line", ["trpo --set noise=[0.3,0.1] --set n_steps=128", "ppo --action-levels 5"]
)
def test_settings_that_a_user_would_expect_to_work(chlamydia, line):
    assert chlamydia(f"train {line} --steps 64 {TINY}").code == 0


def test_a_cost(chlamydia, workdir):
    small = "--c0 0.0045 --capacity 100 --cost time"
    reply = chlamydia(f"solve {small} --limit 5 --out figures --json").json
    assert reply["optimum"] == pytest.approx(18.939599) and reply["front"]["costs"][0] == 1
    assert (workdir / reply["figure"]).stat().st_size > 10_000
    assert "21.9115" in chlamydia(f"solve {small}").out
    assert chlamydia(f"evaluate constant=0 {small} --json").json["expected_cost"] == 1
    assert "estimated cost (95%)" in chlamydia(f"evaluate constant=0 {small} --episodes 20").out
    assert "the least expected cost is 1," in chlamydia(f"solve {small} --limit 0.5").err
    assert "need --cost" in chlamydia("solve --limit 5").err


def test_cvar(chlamydia):
    small = "--c0 0.0045 --capacity 100 --cvar 0.5"
    for command in "solve", "evaluate optimal":
        reply = chlamydia(f"{command} {small} --json").json
        figures = [reply[name] for name in ("optimal_cvar", "cvar", "cvar_shortfall")]
        assert figures == pytest.approx([8.42814382, 2.083376, 6.344768], abs=1e-6)
        assert "6.344768" in chlamydia(f"{command} {small}").out
        assert "(0, 1]" in chlamydia(f"{command} --cvar 0").err
        assert "independent" in chlamydia(f"{command} --scenario independent --cvar 0.5").err
    assert "cannot go with" in chlamydia(f"solve {small} --save x.npz").err


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("ppo --set n_steps=1e12", "n_steps=1e+12 needs"),
        ("sac --set buffer_size=1e13", "buffer_size=1e+13 needs"),
        ("ppo --set num_envs=1e10", "num_envs=1e+10 needs"),
        ("fitted-q --set updates=1e12", "updates=1e+12 needs"),
        ("ppo --capacity 9000 --critic", "--critic"),
    ],
)
def test_what_cannot_fit_is_refused_by_name(chlamydia, options, named):
    reply = chlamydia(f"train {options} --out run")
    assert reply.code == 1 and named in reply.err
