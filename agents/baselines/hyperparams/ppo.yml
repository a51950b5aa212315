# The winners of `tddp tune`; docs/guide/deep-rl.md describes the search.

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

# For any other env, and in rl-zoo3 for any id that has no entry. It assumes no scale of time.
default: {n_timesteps: 500000, policy: MlpPolicy, normalize: true}

# For a built-in plant or a training id that has no entry: a blend of the winners above.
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

# The suite's settings; docs/results/suite.md says how they were chosen.

tddp-rl/MetalCutting-v1: &linear
  n_timesteps: 1000000
  policy: MlpPolicy
  normalize: {norm_obs: false, norm_reward: true}
  gamma: 0.97
  n_envs: 128
  n_steps: 64
  batch_size: 512
  n_epochs: 5
  gae_lambda: 0.9
  learning_rate: lin_1e-2
  policy_kwargs: {log_std_init: -1.5, net_arch: {pi: [], vf: [64, 64]}}

tddp-rl/MetalCuttingNonlinear-v1: *linear
tddp-rl/WindTunnel-v1: *linear
tddp-rl/LoadFrequency-v1: *linear

tddp-rl/MixedTraffic-v1: &string
  <<: *linear
  gamma: 0.99
  env_kwargs: {max_episode_steps: 100}
  policy_kwargs: {log_std_init: -1.0, net_arch: {pi: [], vf: [64, 64]}}

tddp-rl/MixedTrafficNonlinear-v1: *string

tddp-rl/HeatExchanger-v1:
  <<: *linear
  learning_rate: lin_3e-3
  policy_kwargs: {log_std_init: -0.5, net_arch: {pi: [], vf: [64, 64]}}

tddp-rl/Distillation-v1:
  <<: *linear
  normalize: true
  gamma: 0.95
  learning_rate: lin_3e-3
  policy_kwargs: "dict(log_std_init=-1.5, net_arch=dict(pi=[], vf=[64, 64]), activation_fn=nn.SiLU)"

tddp-rl/Milling-v1: &network
  <<: *linear
  gamma: 0.98
  n_epochs: 10
  learning_rate: lin_1e-3
  env_kwargs: {max_episode_steps: 60}
  policy_kwargs: {log_std_init: -1.5, net_arch: [64, 64]}

tddp-rl/Congestion-v1:
  <<: *network
  n_epochs: 5
  gae_lambda: 0.95
  env_kwargs: {max_episode_steps: 300}
  policy_kwargs: {log_std_init: -1.0, net_arch: [64, 64]}

tddp-rl/Heater-v1:
  <<: *network
  gamma: 0.99
  n_epochs: 5
  gae_lambda: 0.95
  env_kwargs: {max_episode_steps: 300}

tddp-rl/StickBalancing-v1:
  <<: *network
  n_timesteps: 3000000
  gamma: 0.995
  gae_lambda: 0.95
  n_steps: 128
  batch_size: 1024
  env_kwargs: {max_episode_steps: 150}

tddp-rl/Turning-v1:
  <<: *linear
  n_timesteps: 3000000
  gamma: 0.998
  n_steps: 200
  batch_size: 1024
  learning_rate: lin_3e-3
  env_kwargs: {max_episode_steps: 400}
  policy_kwargs: "dict(log_std_init=-2.5, net_arch=dict(pi=[], vf=[64, 64]), activation_fn=nn.ELU)"

tddp-rl/PendulumSwingUp-v1: &exploring
  <<: *network
  n_timesteps: 2500000
  normalize: true
  gamma: 0.99
  gae_lambda: 0.95
  learning_rate: lin_2e-3
  ent_coef: 0.01
  env_kwargs: {quadratic_up_to: 0.1}
  policy_kwargs: {net_arch: [64, 64]}

tddp-rl/MackeyGlass-v1:
  <<: *exploring
  gamma: 0.98
  gae_lambda: 0.9
  env_kwargs: {max_episode_steps: 100, quadratic_up_to: 0.02}

tddp-rl/NetworkedStick-v1:
  <<: *network
  n_timesteps: 2000000
  gamma: 0.99
  gae_lambda: 0.95
  batch_size: 1024
  env_kwargs: {max_episode_steps: 100}

tddp-rl/RadioTraffic-v1:
  <<: *string
  gamma: 0.98
  env_kwargs: {max_episode_steps: 60}

# The open tasks; docs/open-tasks.md says how these were chosen.

tddp-rl/HiddenLagStick-v1:
  <<: *network
  n_timesteps: 2000000
  gamma: 0.985
  batch_size: 1024
  n_epochs: 5
  gae_lambda: 0.98
  learning_rate: lin_0.00093
  policy_kwargs: {log_std_init: -0.87, net_arch: [64, 64]}
  env_kwargs: {max_episode_steps: 312}

tddp-rl/UnknownSpindle-v1:
  <<: *network
  n_timesteps: 2000000
  normalize: true
  gamma: 0.9955
  batch_size: 1024
  n_epochs: 5
  gae_lambda: 0.8
  learning_rate: lin_0.003
  policy_kwargs: {log_std_init: -0.66, net_arch: [64, 64]}
  env_kwargs: {max_episode_steps: 111}

tddp-rl/OutageCutting-v1:
  <<: *network
  n_timesteps: 2000000
  normalize: true
  gamma: 0.926
  batch_size: 1024
  n_epochs: 5
  gae_lambda: 0.98
  learning_rate: lin_0.00093
  policy_kwargs: {log_std_init: -0.87, net_arch: [64, 64]}
  env_kwargs: {max_episode_steps: 91}

tddp-rl/TruckTraffic-v1:
  <<: *network
  n_timesteps: 2000000
  n_epochs: 5
  learning_rate: lin_1e-2
  policy_kwargs: {log_std_init: -1.0, net_arch: {pi: [], vf: [64, 64]}}
  env_kwargs: {max_episode_steps: 120}

tddp-rl/RemotePendulum-v1:
  <<: *network
  n_timesteps: 2500000
  normalize: true
  gamma: 0.9955
  n_epochs: 5
  gae_lambda: 0.8
  learning_rate: lin_0.003
  policy_kwargs: {net_arch: [64, 64], log_std_init: -0.66}
  env_kwargs: {quadratic_up_to: 0.1, max_episode_steps: 139}
  ent_coef: 0.01

tddp-rl/BufferbloatStick-v1:
  <<: *network
  n_timesteps: 2000000
  gamma: 0.99
  batch_size: 1024
  gae_lambda: 0.95
  env_kwargs: {max_episode_steps: 150}
