import numpy as np
import pytest
import stable_baselines3

from chlamydia_agents import critic_error, load, train
from chlamydia_agents.runs.sb3_zip import load_sb3_zip
from chlamydia_baselines import evaluate
from references import TINY


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "td3", "categorical-ppo", "inverting-td3"])
def test_a_zip_acts_alike_where_this_package_is_absent(chlamydia, workdir, python, name):
    agent = train(name, out="run", steps=1, settings={"num_envs": 64}, **TINY)
    reply = chlamydia("export run --json").json
    seen = np.linspace(-1, 1, 20, dtype=np.float32).reshape(4, 5)
    printed = python(
        "import sys\n"
        "sys.modules.update(chlamydia_env=None, chlamydia_baselines=None, chlamydia_agents=None)\n"
        "import warnings, numpy as np, stable_baselines3 as sb3\n"
        "warnings.filterwarnings('error', 'Could not deserialize')\n"
        f"model = sb3.{reply['algorithm']}.load({reply['path']!r})\n"
        f"print(model.predict(np.float32({seen.tolist()}), deterministic=True)[0].tolist())"
    )
    assert printed == str(agent.predict(seen)[0].tolist())
    model = getattr(stable_baselines3, reply["algorithm"]).load(reply["path"])
    assert critic_error(model, agent.make_env()).bias == pytest.approx(
        critic_error(load("run")).bias
    )
    scored = evaluate(load_sb3_zip(reply["path"]), agent.make_env())
    assert scored.expected_return == pytest.approx(agent.run.result["expected_return"])
    assert "exists already" in chlamydia("export run").err
