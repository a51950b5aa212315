tddp-rl/MetalCutting-v1:
  n_timesteps: 64000
  policy: MlpPolicy
  normalize: true
  gamma: 0.972
  n_envs: 16
  train_freq: 8
  gradient_steps: 32
  learning_starts: 1000
  learning_rate: lin_0.0041
  batch_size: 128
  tau: 0.075
  ent_coef: auto_0.0061
  target_entropy: -0.43
  policy_kwargs:
    net_arch: [128, 128]
    optimizer_kwargs: {weight_decay: 3.8e-06}
  reward_scale: 1.0
  env_kwargs: {max_episode_steps: 43}
tddp-rl/StickBalancing-v1:
  n_timesteps: 400000
  policy: MlpPolicy
  normalize: {norm_obs: false, norm_reward: true}
  gamma: 0.9955
  n_envs: 64
  train_freq: 8
  gradient_steps: 16
  learning_starts: 1000
  learning_rate: lin_0.00089
  batch_size: 256
  tau: 0.061
  ent_coef: auto_0.0038
  target_entropy: 0.29
  policy_kwargs:
    net_arch:
      pi: [64, 64]
      qf: [64, 64]
    optimizer_kwargs: {weight_decay: 2.9e-06}
  env_kwargs: {max_episode_steps: 252, quadratic_up_to: 0.002}
  reward_scale: 1.0
