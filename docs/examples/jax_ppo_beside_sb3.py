"""Time the PPO of jax_ppo.py beside SB3's, with the same settings and steps for a seed."""

import time

import numpy as np
from jax_ppo import COPIES, HORIZON, SEEDS, UPDATES, env, train_seeds

from agents import excess_cost
from agents.baselines.deep_rl import SB3Agent
from agents.env_spec import EnvSpec

steps = UPDATES * COPIES * HORIZON
start = time.perf_counter()
policies = train_seeds()
in_jax = SEEDS * steps / (time.perf_counter() - start)

model = SB3Agent("ppo", EnvSpec(env.name), seed=0)
start = time.perf_counter()
model.learn(steps)
in_sb3 = steps / (time.perf_counter() - start)

print("PPO,Seeds,Steps a second,Ratio,Median excess cost")
print(f"SB3,1,{in_sb3:.0f},1,{excess_cost(model, env.name):.1%}")
excess = np.median([excess_cost(policy, env) for policy in policies])
print(f"JAX,{SEEDS},{in_jax:.0f},{in_jax / in_sb3:.1f},{excess:.1%}")
