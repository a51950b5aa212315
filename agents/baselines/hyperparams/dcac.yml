# Whatever an entry leaves out is the default of DCAC. One of our plants that has no entry takes SAC's settings.

default: {n_timesteps: 30000, policy: MlpPolicy, normalize: true, learning_starts: 1000}
Pendulum-v1: {n_timesteps: 50000, policy: MlpPolicy}
HalfCheetah-v5: {n_timesteps: 200000, policy: MlpPolicy}
