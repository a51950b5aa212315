tddp-rl/MetalCutting-v1:
  n_timesteps: 64000
  policy: MlpPolicy
  normalize: true
  gamma: 0.946
  n_envs: 16
  train_freq: 8
  gradient_steps: 16
  learning_starts: 1000
  learning_rate: lin_0.0025
  batch_size: 128
  tau: 0.054
  ent_coef: auto_0.031
  target_entropy: -0.16
  policy_kwargs:
    net_arch:
      pi: [64, 64]
      qf: [64, 64]
    optimizer_kwargs: {weight_decay: 2.9e-05}
  env_kwargs: {max_episode_steps: 59}
  n_steps: 1
