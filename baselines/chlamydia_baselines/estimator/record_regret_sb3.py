"""`RecordRegret` for Stable-Baselines3, which loads torch, and so is imported only on demand."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnvWrapper

from chlamydia_baselines.estimator.record_regret import RecordRegret
from chlamydia_env.keywords import SETTABLE_KEYWORDS, set_keyword


class VecRecordRegret(RecordRegret, VecEnvWrapper):
    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        result = self.venv.step_wait()
        self._recorder.note_step()
        return result

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set a keyword on the base envs, where a `DummyVecEnv` would set it on its monitors."""
        if attr_name in SETTABLE_KEYWORDS:
            set_keyword(self.venv, attr_name, value, indices)
        else:
            super().set_attr(attr_name, value, indices)
