default:
  policy: MlpPolicy
  normalize: true
  gamma: 0.9
  env_kwargs:
    episode_duration: 2.0
  n_envs: 4
  train_freq: 1
  buffer_size: 100000
  learning_starts: 500
  learning_rate: 0.001
  batch_size: 256
  tau: 0.02
  policy_kwargs:
    net_arch:
    - 128
    - 128
    optimizer_kwargs:
      weight_decay: 0.0
  gradient_steps: 2
  noise_type: normal
  noise_std: 0.2
  target_policy_noise: 0.1
