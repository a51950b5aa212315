"""The work that `tddp speed` times in JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnax
import jax

from tddp_gym.jax import make

_STEPS = 200


def rollouts(env_id: str, batch: int, **keywords: Any) -> Callable[[], int]:
    """Return a compiled scan over many copies, resets included. The actions depend on the observations."""
    env, params = make(env_id, **keywords) if "/" in env_id else gymnax.make(env_id)
    step = jax.vmap(partial(env.step, params=params))

    def advance(carry: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        observations, states = carry
        actions = -1e-3 * observations.mean(-1, keepdims=True)
        observations, states, rewards, *_ = step(jax.random.split(key, batch), states, actions)
        return (observations, states), rewards.sum()

    keys = jax.random.split(jax.random.key(0), _STEPS)
    start = jax.vmap(partial(env.reset, params=params))(jax.random.split(jax.random.key(1), batch))
    scan = jax.jit(partial(jax.lax.scan, advance)).lower(start, keys).compile()

    def work() -> int:
        jax.block_until_ready(scan(start, keys))
        return _STEPS * batch

    return work
