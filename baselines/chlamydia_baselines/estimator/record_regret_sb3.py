"""`RecordRegret` for Stable-Baselines3, which loads torch, and so is imported only on demand."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnvWrapper

from chlamydia_baselines.estimator.record_regret import RecordRegret


class VecRecordRegret(RecordRegret, VecEnvWrapper):
    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        result = self.venv.step_wait()
        self._recorder.note_step()
        return result
