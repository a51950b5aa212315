# The winners of `tddp tune`; docs/deep-rl.md describes the search.

tddp/MetalCutting-v0: &cutting
  n_timesteps: 30000
  policy: MlpPolicy
  normalize: true
  gamma: 0.95
  env_kwargs: {episode_duration: 1.0}
  n_envs: 4
  train_freq: 1
  buffer_size: 100000
  learning_starts: 500
  learning_rate: lin_2e-3
  batch_size: 128
  tau: 0.05
  policy_kwargs:
    net_arch: [128, 128]
    optimizer_kwargs: {weight_decay: 1.0e-05}
  gradient_steps: 2
  ent_coef: auto_0.1
  target_entropy: 0.0

tddp/MixedTraffic-v0: &traffic
  n_timesteps: 30000
  policy: MlpPolicy
  normalize: true
  gamma: 0.97
  env_kwargs: {episode_duration: 2.0}
  n_envs: 4
  train_freq: 1
  buffer_size: 100000
  learning_starts: 500
  learning_rate: lin_2e-3
  batch_size: 128
  tau: 0.01
  policy_kwargs:
    net_arch: [128, 128]
    optimizer_kwargs: {weight_decay: 0.0001}
  gradient_steps: 1
  ent_coef: auto_0.01
  target_entropy: 0.0

tddp/MixedTrafficNonlinear-v0: &nonlinear-traffic
  n_timesteps: 30000
  policy: MlpPolicy
  normalize: true
  gamma: 0.97
  env_kwargs: {episode_duration: 2.0}
  n_envs: 4
  train_freq: 1
  buffer_size: 100000
  learning_starts: 500
  learning_rate: lin_2e-3
  batch_size: 128
  tau: 0.01
  policy_kwargs:
    net_arch: [128, 128]
    optimizer_kwargs: {weight_decay: 0.0001}
  gradient_steps: 1
  ent_coef: auto_0.01
  target_entropy: 0.0

# Not tuned on their own.
tddp/MetalCuttingNonlinear-v0: *cutting
tddp-rl/MetalCutting-v0: *cutting
tddp-rl/MixedTraffic-v0: *traffic
tddp-rl/MetalCuttingNonlinear-v0: *cutting
tddp-rl/MixedTrafficNonlinear-v0: *nonlinear-traffic
default: *cutting

# For every plant of `tddp benchmark --suite`: a blend of the winners above, not tuned further.
suite:
  n_timesteps: 20000
  policy: MlpPolicy
  normalize: true
  gamma: 0.98
  n_envs: 4
  train_freq: 1
  buffer_size: 100000
  learning_starts: 500
  learning_rate: lin_2e-3
  batch_size: 128
  tau: 0.05
  policy_kwargs:
    net_arch: [128, 128]
    optimizer_kwargs: {weight_decay: 1.0e-05}
  gradient_steps: 1
  ent_coef: auto_0.01
  target_entropy: 0.0
