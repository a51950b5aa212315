# RecurrentPPO; docs/results/suite.md says how these were chosen.

suite: &all
  n_timesteps: 1000000
  policy: MlpLstmPolicy
  normalize: {norm_obs: false, norm_reward: true}
  gamma: 0.98
  n_envs: 128
  n_steps: 64
  batch_size: 1024
  n_epochs: 5
  gae_lambda: 0.95
  learning_rate: lin_2e-3
  policy_kwargs: {log_std_init: -1.0, lstm_hidden_size: 32, net_arch: {pi: [], vf: [64]}}

default: *all

tddp-rl/Congestion-v1:
  <<: *all
  env_kwargs: {max_episode_steps: 300}

tddp-rl/Heater-v1:
  <<: *all
  gamma: 0.99
  env_kwargs: {max_episode_steps: 300}
  policy_kwargs: {log_std_init: -1.5, lstm_hidden_size: 32, net_arch: {pi: [32], vf: [64]}}

tddp-rl/Distillation-v1:
  <<: *all
  normalize: true
  gamma: 0.95
  n_steps: 32
  batch_size: 512
  gae_lambda: 0.9
  learning_rate: lin_1e-3
  policy_kwargs: {log_std_init: -1.5, lstm_hidden_size: 32, net_arch: {pi: [], vf: [64]}}

# The open tasks; docs/open-tasks.md says how these were chosen.

tddp-rl/HiddenLagStick-v1: &stick
  <<: *all
  n_timesteps: 2000000
  gamma: 0.986
  gae_lambda: 0.65
  learning_rate: lin_0.0022
  policy_kwargs: {log_std_init: -1.92, lstm_hidden_size: 64, net_arch: {pi: [], vf: [64]}}
  env_kwargs: {max_episode_steps: 170}

tddp-rl/BufferbloatStick-v1:
  <<: *stick
  gamma: 0.9944
  n_epochs: 4
  gae_lambda: 0.84
  learning_rate: lin_0.0011
  policy_kwargs: {log_std_init: -0.66, lstm_hidden_size: 64, net_arch: {pi: [], vf: [64]}}
  env_kwargs: {max_episode_steps: 116}

tddp-rl/TruckTraffic-v1: &truck
  <<: *all
  normalize: true
  gamma: 0.97
  policy_kwargs: {log_std_init: -1.0, lstm_hidden_size: 32, net_arch: {pi: [32], vf: [64]}}

tddp-rl/UnknownSpindle-v1:
  <<: *truck
  gamma: 0.9972
  n_epochs: 4
  gae_lambda: 0.84
  learning_rate: lin_0.0011
  policy_kwargs: {log_std_init: -0.66, lstm_hidden_size: 32, net_arch: {pi: [32], vf: [64]}}
  env_kwargs: {max_episode_steps: 105}

tddp-rl/OutageCutting-v1:
  <<: *truck
  gamma: 0.926
  gae_lambda: 0.98
  learning_rate: lin_0.00093
  policy_kwargs: {log_std_init: -0.87, lstm_hidden_size: 32, net_arch: {pi: [32], vf: [64]}}
  env_kwargs: {max_episode_steps: 91}

tddp-rl/RemotePendulum-v1:
  <<: *truck
  n_timesteps: 2500000
  gamma: 0.9955
  gae_lambda: 0.8
  learning_rate: lin_0.003
  policy_kwargs: {log_std_init: -0.66, lstm_hidden_size: 32, net_arch: {pi: [32], vf: [64]}}
  ent_coef: 0.01
  env_kwargs: {quadratic_up_to: 0.1, max_episode_steps: 139}
