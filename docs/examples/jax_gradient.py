"""Train a linear policy by gradient descent through the simulator."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import optax

from agents import excess_cost
from tddp_gym.jax import make

COPIES, UPDATES, LEARNING_RATE = 32, 400, 0.1

env, params = make("tddp-rl/MetalCutting-v1")


def episode_cost(gain: jax.Array, key: jax.Array) -> jax.Array:
    """Run one episode under the policy `gain @ observation`, and return its negative return."""

    def step(carry: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        observation, state = carry
        # Unlike `step`, this starts no new episode.
        observation, state, reward, *_ = env.step_env(key, state, gain @ observation, params)
        return (observation, state), reward

    keys = jax.random.split(key, 1 + params.max_steps_in_episode)
    return -jax.lax.scan(step, env.reset(keys[0], params), keys[1:])[1].sum()


def mean_cost(gain: jax.Array, key: jax.Array) -> jax.Array:
    return jax.vmap(episode_cost, (None, 0))(gain, jax.random.split(key, COPIES)).mean()


@jax.jit
def train(key: jax.Array) -> jax.Array:
    """Return the gain that Adam reaches from zero."""
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, UPDATES))
    )

    def update(carry: Any, key: jax.Array) -> tuple[Any, None]:
        gain, moments = carry
        change, moments = optimiser.update(jax.grad(mean_cost)(gain, key), moments)
        return (gain + change, moments), None

    gain = jnp.zeros((env.num_actions, *env.observation_space(params).shape))
    return jax.lax.scan(update, (gain, optimiser.init(gain)), jax.random.split(key, UPDATES))[0][0]


if __name__ == "__main__":
    start = time.perf_counter()
    gain = train(jax.random.key(0)).block_until_ready()
    seconds = time.perf_counter() - start
    excess = excess_cost(lambda observations: observations @ gain.T, env)
    print(f"{excess:.2%} above the optimal cost, after {seconds:.1f} s with compilation.")
