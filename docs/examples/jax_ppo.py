"""Train PPO wholly under `jit`, for many seeds at once. The settings are those that SB3's PPO has in the suite."""

import time
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.scipy.stats import norm

from agents import excess_cost
from tddp_gym.jax import make

SEEDS, COPIES, HORIZON, UPDATES, EPOCHS, BATCH = 4, 128, 64, 122, 5, 512
GAMMA, LAMBDA, CLIP, LEARNING_RATE = 0.97, 0.9, 0.2, 1e-2

env, params = make("tddp-rl/MetalCutting-v1")
reset, step = jax.vmap(partial(env.reset, params=params)), jax.vmap(partial(env.step, params=params))
actor = nn.Dense(env.num_actions, kernel_init=nn.initializers.zeros)
critic = nn.Sequential([nn.Dense(64), nn.tanh, nn.Dense(64), nn.tanh, nn.Dense(1), lambda values: values[..., 0]])
schedule = optax.linear_schedule(LEARNING_RATE, 0.0, UPDATES * EPOCHS * COPIES * HORIZON // BATCH)
optimiser = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(schedule, eps=1e-5))


def log_density(weights: Any, observations: jax.Array, actions: jax.Array) -> jax.Array:
    return norm.logpdf(actions, actor.apply(weights["actor"], observations), jnp.exp(weights["log_std"])).sum(-1)


def act(weights: Any, running: Any, key: jax.Array) -> tuple[Any, Any]:
    """Take one step in each copy of the env."""
    (observations, states), keys = running, jax.random.split(key, 1 + COPIES)
    means = actor.apply(weights["actor"], observations)
    actions = means + jnp.exp(weights["log_std"]) * jax.random.normal(keys[0], means.shape)
    following, states, rewards, terminated, truncated, info = step(keys[1:], states, actions)
    return (following, states), (observations, actions, rewards, terminated, truncated, info["final_observation"])


def with_advantages(weights: Any, rollout: Any) -> Any:
    """Return the rows to learn from. An episode that was only truncated keeps the value of its last observation."""
    observations, actions, rewards, terminated, truncated, finals = rollout
    values = critic.apply(weights["critic"], observations)
    errors = rewards + GAMMA * ~terminated * critic.apply(weights["critic"], finals) - values
    decays = GAMMA * LAMBDA * ~(terminated | truncated)
    sums = jax.lax.scan(
        lambda later, now: (now[0] + now[1] * later,) * 2, 0 * errors[0], (errors, decays), reverse=True
    )
    rows = observations, actions, log_density(weights, observations, actions), sums[1], sums[1] + values
    return jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:]), rows)


def loss(weights: Any, rows: Any) -> jax.Array:
    observations, actions, old_density, advantages, returns = rows
    ratios = jnp.exp(log_density(weights, observations, actions) - old_density)
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gains = jnp.minimum(ratios * advantages, ratios.clip(1 - CLIP, 1 + CLIP) * advantages)
    return 0.5 * jnp.mean((critic.apply(weights["critic"], observations) - returns) ** 2) - gains.mean()


def descend(rows: Any, learner: Any, batch: jax.Array) -> tuple[Any, None]:
    weights, moments = learner
    change, moments = optimiser.update(jax.grad(loss)(weights, jax.tree.map(lambda all: all[batch], rows)), moments)
    return (optax.apply_updates(weights, change), moments), None


def update(carry: Any, key: jax.Array) -> tuple[Any, None]:
    """Collect a rollout, and learn from it for some epochs."""
    (learner, running), keys = carry, jax.random.split(key, 1 + HORIZON)
    running, rollout = jax.lax.scan(partial(act, learner[0]), running, keys[1:])
    # An odd stride shuffles a power of two of rows. A full permutation needs a sort, which is slow on a CPU.
    strides, shifts = jax.random.randint(keys[0], (2, EPOCHS, 1), 0, COPIES * HORIZON)
    batches = (((strides | 1) * jnp.arange(COPIES * HORIZON) + shifts) % (COPIES * HORIZON)).reshape(-1, BATCH)
    learner = jax.lax.scan(partial(descend, with_advantages(learner[0], rollout)), learner, batches)[0]
    return (learner, running), None


def train(key: jax.Array) -> Any:
    """Return the actor's weights after all updates."""
    of_weights, of_starts, of_updates = jax.random.split(key, 3)
    running = reset(jax.random.split(of_starts, COPIES))
    weights = {"actor": actor.init(of_weights, running[0]), "critic": critic.init(of_weights, running[0])}
    weights["log_std"] = jnp.full(env.num_actions, -1.5, float)
    carry = (weights, optimiser.init(weights)), running
    return jax.lax.scan(update, carry, jax.random.split(of_updates, UPDATES))[0][0][0]["actor"]


def train_seeds() -> list[Any]:
    """Return a policy for each seed."""
    actors = jax.block_until_ready(jax.jit(jax.vmap(train))(jax.random.split(jax.random.key(0), SEEDS)))
    return [partial(actor.apply, jax.tree.map(lambda all, seed=seed: all[seed], actors)) for seed in range(SEEDS)]


if __name__ == "__main__":
    start = time.perf_counter()
    policies = train_seeds()
    print(
        f"{SEEDS * UPDATES * COPIES * HORIZON / (time.perf_counter() - start):,.0f} steps a second, with compilation."
    )
    print("Above the optimal cost:", *(f"{excess_cost(policy, env):.1%}" for policy in policies))
