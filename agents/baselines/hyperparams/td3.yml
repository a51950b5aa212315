# The winner of `tddp tune` on both plants; docs/guide/deep-rl.md describes the search.

tddp/MetalCutting-v0: &both
  n_timesteps: 30000
  policy: MlpPolicy
  normalize: true
  gamma: 0.97
  env_kwargs: {episode_duration: 1.0}
  n_envs: 4
  train_freq: 1
  buffer_size: 100000
  learning_starts: 500
  learning_rate: lin_2e-3
  batch_size: 128
  tau: 0.05
  policy_kwargs: "dict(net_arch=dict(pi=[], qf=[64, 64]), optimizer_kwargs=dict(weight_decay=1e-05), activation_fn=nn.SiLU)"
  gradient_steps: 1
  noise_type: normal
  noise_std: 0.5
  target_policy_noise: 0.1

tddp/MixedTraffic-v0: *both

# Not tuned on their own.
tddp/MetalCuttingNonlinear-v0: *both
tddp/MixedTrafficNonlinear-v0: *both
tddp-rl/MetalCutting-v0: *both
tddp-rl/MixedTraffic-v0: *both
tddp-rl/MetalCuttingNonlinear-v0: *both
tddp-rl/MixedTrafficNonlinear-v0: *both

# For every other plant with delay. The episodes' length follows the plant.
suite:
  <<: *both
  env_kwargs: {}

# For any other env, and in rl-zoo3 for any id that has no entry. It assumes no scale of time.
default:
  n_timesteps: 30000
  policy: MlpPolicy
  normalize: true
  learning_starts: 1000
  noise_type: normal
  noise_std: 0.1
