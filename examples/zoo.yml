# RL Zoo's settings for Chlamydia-v0. docs/clients.md has the command.
Chlamydia-v0:
  policy: MlpPolicy
  n_timesteps: 100000
  n_envs: 16
  n_steps: 128
  batch_size: 256
  n_epochs: 4
  gamma: 1.0
  learning_rate: lin_0.003
  policy_kwargs: dict(log_std_init=-1)
  normalize: {norm_obs: false, norm_reward: true}
