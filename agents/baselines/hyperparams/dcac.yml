# Whatever an entry leaves out is the default of DCAC. One of our plants that has no entry takes SAC's settings.
# The entries for training ids are the winners of `tddp tune`.

default: {n_timesteps: 30000, policy: MlpPolicy, normalize: true, learning_starts: 1000}
Pendulum-v1: {n_timesteps: 50000, policy: MlpPolicy}
HalfCheetah-v5: {n_timesteps: 200000, policy: MlpPolicy}

tddp-rl/RadioTraffic-v1:
  n_timesteps: 256000
  policy: MlpPolicy
  normalize: true
  gamma: 0.983
  n_envs: 32
  train_freq: 8
  gradient_steps: 8
  learning_starts: 1000
  learning_rate: lin_0.0041
  batch_size: 256
  tau: 0.075
  ent_coef: auto_0.0061
  target_entropy: -0.43
  policy_kwargs: dict(net_arch=dict(pi=[64, 64], qf=[64, 64]), activation_fn=nn.SiLU, optimizer_kwargs=dict(weight_decay=3.8e-06))
  env_kwargs: {max_episode_steps: 82, quadratic_up_to: 300}
  reward_scale: 1.0
