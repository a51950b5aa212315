# The winners of `tddp tune`; docs/benchmark.md describes the search.

tddp/MetalCutting-v0: &cutting
  n_timesteps: 30000
  policy: MlpPolicy
  normalize: true
  gamma: 0.97
  env_kwargs: {episode_duration: 1.5}
  n_envs: 4
  train_freq: 1
  buffer_size: 100000
  learning_starts: 500
  learning_rate: 0.001
  batch_size: 256
  tau: 0.02
  policy_kwargs:
    net_arch: [64, 64]
    optimizer_kwargs: {weight_decay: 0.0}
  gradient_steps: 3
  noise_type: normal
  noise_std: 0.5
  target_policy_noise: 0.02

tddp/MixedTraffic-v0: &traffic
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
  gradient_steps: 3
  noise_type: normal
  noise_std: 0.5
  target_policy_noise: 0.1

# Not tuned on their own.
tddp/MetalCuttingNonlinear-v0: *cutting
tddp/MixedTrafficNonlinear-v0: *traffic
tddp-rl/MetalCutting-v0: *cutting
tddp-rl/MixedTraffic-v0: *traffic
tddp-rl/MetalCuttingNonlinear-v0: *cutting
tddp-rl/MixedTrafficNonlinear-v0: *traffic
default: *cutting
