# The winners of `tddp tune`; docs/guide/deep-rl.md describes the search.

tddp/MetalCutting-v0: &cutting
  n_timesteps: 500000
  policy: LinearPolicy
  normalize: {norm_obs: true, norm_reward: false}
  n_delta: 4
  n_eval_episodes: 16
  env_kwargs: {episode_duration: 1.0}
  learning_rate: lin_1e-2
  delta_std: 0.02

tddp/MixedTraffic-v0: &traffic
  n_timesteps: 500000
  policy: LinearPolicy
  normalize: {norm_obs: true, norm_reward: false}
  n_delta: 4
  n_eval_episodes: 16
  env_kwargs: {episode_duration: 4.0}
  learning_rate: lin_5e-3
  delta_std: 0.01

# Not tuned on their own.
tddp/MetalCuttingNonlinear-v0: *cutting
tddp/MixedTrafficNonlinear-v0: *traffic
tddp-rl/MetalCutting-v0: *cutting
tddp-rl/MixedTraffic-v0: *traffic
tddp-rl/MetalCuttingNonlinear-v0: *cutting
tddp-rl/MixedTrafficNonlinear-v0: *traffic

# For every plant of `tddp benchmark --suite`: a blend of the winners above, not tuned further.
suite: &all
  n_timesteps: 500000
  policy: LinearPolicy
  normalize: {norm_obs: true, norm_reward: false}
  n_delta: 4
  n_eval_episodes: 16
  learning_rate: lin_1e-2
  delta_std: 0.02

# For any other env, and in rl-zoo3 for any id that has no entry. It assumes no scale of time.
default: *all
