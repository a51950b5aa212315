# Whatever an entry leaves out is the default of BPQL. One of our plants that has no entry takes SAC's settings.
# The entries for training ids are the winners of `tddp tune`.

default: {n_timesteps: 30000, policy: MlpPolicy, normalize: true, learning_starts: 1000}
Pendulum-v1: {n_timesteps: 50000, policy: MlpPolicy}
HalfCheetah-v5: {n_timesteps: 200000, policy: MlpPolicy}

tddp-rl/NetworkedStick-v1:
  n_timesteps: 400000
  policy: MlpPolicy
  normalize: true
  gamma: 0.9917
  n_envs: 64
  train_freq: 8
  gradient_steps: 16
  learning_starts: 1000
  learning_rate: lin_0.0043
  batch_size: 256
  tau: 0.095
  ent_coef: auto_0.0068
  target_entropy: -0.26
  policy_kwargs: dict(net_arch=dict(pi=[64, 64], qf=[64, 64]), activation_fn=nn.SiLU, optimizer_kwargs=dict(weight_decay=3e-06))
  n_steps: 2
  env_kwargs: {max_episode_steps: 267, quadratic_up_to: 0.002}
