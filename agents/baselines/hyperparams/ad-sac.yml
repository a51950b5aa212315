# Whatever an entry leaves out is the default of AD-SAC. One of our plants that has no entry takes SAC's settings.
# The entries for training ids are the winners of `tddp tune`.

default: {n_timesteps: 30000, policy: MlpPolicy, normalize: true, learning_starts: 1000}
Pendulum-v1: {n_timesteps: 50000, policy: MlpPolicy}
HalfCheetah-v5: {n_timesteps: 200000, policy: MlpPolicy}

tddp-rl/NetworkedStick-v1:
  n_timesteps: 400000
  policy: MlpPolicy
  normalize: true
  gamma: 0.989
  n_envs: 64
  train_freq: 8
  gradient_steps: 16
  learning_starts: 1000
  learning_rate: lin_0.0025
  batch_size: 256
  tau: 0.054
  ent_coef: auto_0.031
  target_entropy: -0.16
  policy_kwargs: dict(net_arch=dict(pi=[64, 64], qf=[64, 64]), activation_fn=nn.SiLU, optimizer_kwargs=dict(weight_decay=2.9e-05))
  n_steps: 1
  env_kwargs: {max_episode_steps: 163, quadratic_up_to: 0.002}
