# The winners of `tddp tune`; docs/deep-rl.md describes the search.

tddp/MetalCutting-v0: &cutting
  n_timesteps: 500000
  policy: MlpPolicy
  normalize: true
  gamma: 0.97
  env_kwargs: {episode_duration: 1.5}
  n_envs: 32
  n_steps: 32
  batch_size: 512
  n_epochs: 10
  gae_lambda: 0.8
  learning_rate: lin_5e-4
  policy_kwargs:
    log_std_init: -1.0
    net_arch: [128, 128]

tddp/MixedTraffic-v0: &traffic
  n_timesteps: 500000
  policy: MlpPolicy
  normalize: true
  gamma: 0.97
  env_kwargs: {episode_duration: 1.0}
  n_envs: 32
  n_steps: 32
  batch_size: 512
  n_epochs: 10
  gae_lambda: 0.9
  learning_rate: lin_1e-3
  policy_kwargs:
    log_std_init: -1.5
    net_arch: [128, 128]

# Not tuned on their own.
tddp/MetalCuttingNonlinear-v0: *cutting
tddp/MixedTrafficNonlinear-v0: *traffic
tddp-rl/MetalCutting-v0: *cutting
tddp-rl/MixedTraffic-v0: *traffic
tddp-rl/MetalCuttingNonlinear-v0: *cutting
tddp-rl/MixedTrafficNonlinear-v0: *traffic
default: *cutting

# For every plant of `tddp benchmark --suite`: a blend of the winners above, not tuned further.
suite:
  n_timesteps: 300000
  policy: MlpPolicy
  normalize: true
  gamma: 0.98
  n_envs: 32
  n_steps: 32
  batch_size: 512
  n_epochs: 10
  gae_lambda: 0.9
  learning_rate: lin_1e-3
  policy_kwargs:
    log_std_init: -1.0
    net_arch: [128, 128]
