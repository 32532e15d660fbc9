import numpy as np
import pytest
import stable_baselines3

from chlamydia_agents import critic_error, load, train
from chlamydia_agents.runs.sb3_zip import load_sb3_zip
from chlamydia_baselines import evaluate
from references import TINY

WITHOUT_US = """
import sys
sys.modules.update(chlamydia_env=None, chlamydia_baselines=None, chlamydia_agents=None)
import warnings, numpy as np, stable_baselines3 as sb3
warnings.filterwarnings("error", "Could not deserialize")
for algorithm, path in {zips}:
    model = getattr(sb3, algorithm).load(path)
    print(model.predict(np.float32({seen}), deterministic=True)[0].tolist())
"""


@pytest.mark.slow
def test_a_zip_acts_alike_where_this_package_is_absent(chlamydia, python):
    seen, zips, actions = np.linspace(-1, 1, 20, dtype=np.float32).reshape(4, 5), [], []
    for name in "ppo", "td3", "categorical-ppo", "inverting-td3":
        agent = train(name, out=name, steps=1, settings={"num_envs": 64}, **TINY)
        reply, env = chlamydia(f"export {name} --json").json, agent.make_env()
        model = getattr(stable_baselines3, reply["algorithm"]).load(reply["path"])
        assert critic_error(model, env).bias == pytest.approx(critic_error(load(name)).bias)
        scored = evaluate(load_sb3_zip(reply["path"]), env)
        assert scored.expected_return == pytest.approx(agent.run.result["expected_return"])
        assert "exists already" in chlamydia(f"export {name}").err
        zips.append((reply["algorithm"], reply["path"]))
        actions.append(str(agent.predict(seen)[0].tolist()))
    assert python(WITHOUT_US.format(zips=zips, seen=seen.tolist())).splitlines() == actions
