default:
  policy: MlpPolicy
  normalize: true
  gamma: 0.9
  env_kwargs:
    episode_duration: 2.0
  n_envs: 32
  n_steps: 64
  batch_size: 256
  n_epochs: 10
  gae_lambda: 0.8
  learning_rate: lin_3e-3
  policy_kwargs:
    log_std_init: -1.0
    net_arch:
    - 64
    - 64
