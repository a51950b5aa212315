# The winners of `tddp tune`; docs/guide/deep-rl.md describes the search.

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

# For any other env, and in rl-zoo3 for any id that has no entry. It assumes no scale of time.
default: {n_timesteps: 30000, policy: MlpPolicy, normalize: true, learning_starts: 1000}

# These are the settings that the papers on delay give to SAC.
Pendulum-v1: {n_timesteps: 50000, policy: MlpPolicy, learning_starts: 10000}
HalfCheetah-v5: {n_timesteps: 200000, policy: MlpPolicy, learning_starts: 10000}

# For a built-in plant or a training id that has no entry: a blend of the winners above.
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

# The suite's settings; docs/results/suite.md says how they were chosen.

tddp-rl/MetalCutting-v1: &network
  n_timesteps: 64000
  policy: MlpPolicy
  normalize: true
  gamma: 0.95
  n_envs: 16
  train_freq: 8
  gradient_steps: 16
  learning_starts: 1000
  learning_rate: lin_2e-3
  batch_size: 128
  tau: 0.05
  ent_coef: auto_0.01
  target_entropy: 0.0
  policy_kwargs:
    net_arch: [64, 64]
    optimizer_kwargs: {weight_decay: 1.0e-05}

tddp-rl/MetalCuttingNonlinear-v1: *network

tddp-rl/LoadFrequency-v1:
  <<: *network
  gamma: 0.98
  env_kwargs: {max_episode_steps: 80}

tddp-rl/Heater-v1:
  <<: *network
  n_timesteps: 128000
  gamma: 0.98
  n_envs: 32
  n_steps: 3
  env_kwargs: {max_episode_steps: 200, quadratic_up_to: 0.5}

tddp-rl/Distillation-v1:
  <<: *network
  n_timesteps: 128000
  gamma: 0.97
  n_envs: 32
  n_steps: 2
  env_kwargs: {max_episode_steps: 200}

tddp-rl/Turning-v1:
  <<: *network
  n_timesteps: 200000
  gamma: 0.995
  train_freq: 16
  gradient_steps: 20
  n_steps: 5
  env_kwargs: {max_episode_steps: 200}

tddp-rl/Milling-v1:
  <<: *network
  n_timesteps: 256000
  gamma: 0.97
  n_envs: 32
  gradient_steps: 8
  batch_size: 256
  n_steps: 3
  env_kwargs: {max_episode_steps: 60, quadratic_up_to: 0.0005}

tddp-rl/StickBalancing-v1:
  <<: *network
  n_timesteps: 400000
  normalize: {norm_obs: false, norm_reward: true}
  gamma: 0.99
  n_envs: 64
  gradient_steps: 16
  batch_size: 256
  n_steps: 5
  target_entropy: -1.0
  env_kwargs: {max_episode_steps: 100, quadratic_up_to: 0.002}
  policy_kwargs: {net_arch: [64, 64]}

tddp-rl/WindTunnel-v1: &linear
  <<: *network
  n_timesteps: 128000
  normalize: {norm_obs: false, norm_reward: true}
  n_envs: 32
  gradient_steps: 8
  batch_size: 256
  n_steps: 5
  target_entropy: -1.0
  env_kwargs: {max_episode_steps: 40}
  policy_kwargs: "dict(net_arch=dict(pi=[], qf=[64, 64]), activation_fn=nn.SiLU)"

tddp-rl/HeatExchanger-v1:
  <<: *linear
  gamma: 0.97
  env_kwargs: {}

tddp-rl/Congestion-v1:
  <<: *linear
  gamma: 0.97
  gradient_steps: 12
  batch_size: 128
  env_kwargs: {max_episode_steps: 200}

tddp-rl/MixedTraffic-v1: &string
  <<: *linear
  n_timesteps: 256000
  normalize: true
  gamma: 0.98
  n_steps: 3
  env_kwargs: {max_episode_steps: 60}

tddp-rl/MixedTrafficNonlinear-v1: *string

tddp-rl/PendulumSwingUp-v1:
  <<: *network
  n_timesteps: 1000000
  gamma: 0.985
  n_envs: 128
  gradient_steps: 32
  n_steps: 8
  buffer_size: 200000
  learning_rate: lin_3e-3
  ent_coef: auto_0.05
  target_entropy: 0.1
  env_kwargs: {max_episode_steps: 100, quadratic_up_to: 0.002}
  policy_kwargs: {net_arch: [64, 64]}

tddp-rl/MackeyGlass-v1:
  <<: *network
  n_timesteps: 720000
  gamma: 0.98
  n_envs: 32
  gradient_steps: 8
  batch_size: 256
  n_steps: 10
  learning_rate: lin_3e-3
  env_kwargs: {max_episode_steps: 100}
  policy_kwargs: {net_arch: {pi: [64, 64], qf: [128, 128]}}

tddp-rl/NetworkedStick-v1:
  <<: *linear
  n_timesteps: 400000
  normalize: true
  gamma: 0.98
  n_envs: 64
  gradient_steps: 16
  n_steps: 6
  env_kwargs: {max_episode_steps: 100, quadratic_up_to: 0.002}

tddp-rl/RadioTraffic-v1:
  <<: *string
  gamma: 0.97
  env_kwargs: {max_episode_steps: 40, quadratic_up_to: 300}

# The open tasks; docs/open-tasks.md says how these were chosen.

tddp-rl/HiddenLagStick-v1:
  <<: *network
  n_timesteps: 400000
  gamma: 0.9923
  n_envs: 64
  learning_rate: lin_0.005
  batch_size: 256
  tau: 0.054
  ent_coef: auto_0.0057
  target_entropy: 0.28
  policy_kwargs: {net_arch: {pi: [64, 64], qf: [64, 64]}, optimizer_kwargs: {weight_decay: 3.6e-07}}
  n_steps: 5
  env_kwargs: {max_episode_steps: 292, quadratic_up_to: 0.005}

tddp-rl/UnknownSpindle-v1:
  <<: *network
  n_timesteps: 400000
  gamma: 0.985
  n_envs: 32
  gradient_steps: 8
  batch_size: 256
  target_entropy: -1.0
  policy_kwargs: 'dict(net_arch=dict(pi=[], qf=[64, 64]), activation_fn=nn.SiLU)'
  n_steps: 3
  env_kwargs: {max_episode_steps: 200}

tddp-rl/OutageCutting-v1:
  <<: *network
  n_timesteps: 400000
  gamma: 0.934
  n_envs: 64
  learning_rate: lin_0.0022
  batch_size: 256
  tau: 0.023
  ent_coef: auto_0.017
  target_entropy: -0.41
  policy_kwargs: {net_arch: {pi: [64, 64], qf: [64, 64]}, optimizer_kwargs: {weight_decay: 2.6e-05}}
  n_steps: 1
  env_kwargs: {max_episode_steps: 45}

tddp-rl/TruckTraffic-v1:
  <<: *network
  n_timesteps: 400000
  gamma: 0.97
  n_envs: 64
  batch_size: 256
  target_entropy: -1.0
  n_steps: 3
  env_kwargs: {}

tddp-rl/RemotePendulum-v1:
  <<: *network
  n_timesteps: 1000000
  gamma: 0.985
  n_envs: 128
  gradient_steps: 32
  learning_rate: lin_3e-3
  ent_coef: auto_0.05
  target_entropy: 0.1
  policy_kwargs: {net_arch: [64, 64]}
  n_steps: 8
  buffer_size: 200000
  env_kwargs: {max_episode_steps: 100, quadratic_up_to: 0.002}

tddp-rl/BufferbloatStick-v1:
  <<: *network
  n_timesteps: 400000
  gamma: 0.9917
  n_envs: 64
  learning_rate: lin_0.0043
  batch_size: 256
  tau: 0.095
  ent_coef: auto_0.0068
  target_entropy: -0.26
  policy_kwargs: {net_arch: {pi: [64, 64], qf: [64, 64]}, optimizer_kwargs: {weight_decay: 3.0e-06}}
  n_steps: 2
  env_kwargs: {max_episode_steps: 272, quadratic_up_to: 0.005}
