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
tddp-rl/StickBalancing-v1:
  n_timesteps: 400000
  policy: MlpPolicy
  normalize: {norm_obs: false, norm_reward: true}
  gamma: 0.99
  n_envs: 64
  train_freq: 8
  gradient_steps: 16
  learning_starts: 1000
  learning_rate: lin_2e-3
  batch_size: 256
  tau: 0.05
  ent_coef: auto_0.01
  target_entropy: -1.0
  policy_kwargs:
    net_arch: [64, 64]
  n_steps: 5
  env_kwargs: {max_episode_steps: 100, quadratic_up_to: 0.002}
