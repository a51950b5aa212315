# RecurrentPPO; docs/results/suite.md says how these were chosen.

suite: &all
  n_timesteps: 500000
  policy: MlpLstmPolicy
  normalize: {norm_obs: false, norm_reward: true}
  gamma: 0.98
  n_envs: 128
  n_steps: 32
  batch_size: 1024
  n_epochs: 5
  gae_lambda: 0.9
  learning_rate: lin_3e-3
  policy_kwargs: {log_std_init: -1.5, lstm_hidden_size: 32, net_arch: {pi: [], vf: [64]}}

default: *all
