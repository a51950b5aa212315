"""The shell that gymnax sees."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces
from gymnax.environments.environment import EnvParams

from ..core.rules import STATE_LIMIT, has_diverged, lagged_observation, outcome
from ..core.simulation import start_times, start_values
from ..envs.base import ENDLESS, DelayEnv, physical_options
from ..errors import InvalidInputError
from . import plant as dynamics
from .link import Link
from .traced import call, in_any_copy

_MOST_STEPS = 2**31 - 1


class Draws(NamedTuple):
    """The random numbers of one step.

    Attributes:
        process, sensor: a standard normal number for each state, and for each measured signal.
        lags: a uniform number in [0, 1) for the action's lag, and one for the reading's.
    """

    process: jax.Array
    sensor: jax.Array
    lags: jax.Array


@struct.dataclass
class EnvState(environment.EnvState):
    """All that an episode remembers, in physical units."""

    records: jax.Array
    window: jax.Array
    in_flight: jax.Array
    sent: jax.Array
    actions: Link | None
    readings: Link | None
    diverged: jax.Array


def _pushed(window: jax.Array, newest: jax.Array) -> jax.Array:
    return jnp.concatenate([window, newest])[len(newest) :]


class JaxEnv(environment.Environment[EnvState, EnvParams]):
    """One of our envs in gymnax's interface, with gradients through its steps. `make` returns one.

    Attributes:
        numpy_env: the Gymnasium env with the same rules. It has the `task`, the `units` and the `discount`.
    """

    _supports_transition_gradients = _transition_gradients_enabled = True

    def __init__(self, numpy_env: DelayEnv) -> None:
        self.numpy_env, self._plant, self._objective = numpy_env, numpy_env.simulated_plant, numpy_env.objective
        self._task = self._plant.task
        # `params` may lengthen the episodes, and failing must not pay then either.
        self._failure_cost = numpy_env.form.objective(numpy_env.physical, ENDLESS).failure_cost

    @property
    def name(self) -> str:
        return self.numpy_env.spec.id

    @property
    def default_params(self) -> EnvParams:
        return EnvParams(min(self._objective.steps, _MOST_STEPS))

    @property
    def num_actions(self) -> int:
        return self._task.n_inputs

    def action_space(self, params: EnvParams | None = None) -> spaces.Box:
        return spaces.Box(-1.0, 1.0, (self.num_actions,), jnp.float32)

    def observation_space(self, params: EnvParams | None = None) -> spaces.Box:
        space: Any = self.numpy_env.observation_space
        low, high = jnp.asarray(space.low), jnp.asarray(space.high)
        return spaces.Box(low, high, space.shape, low.dtype)

    def _measured(self, states: jax.Array, noise: Any) -> jax.Array:
        C, deviations = self._plant.output_matrix, self._plant.sensor_noise
        measured = states if C is None else jnp.matmul(states, C.T, precision="highest")
        return measured + deviations * noise if deviations.any() else measured

    def _reading(self, state: EnvState) -> jax.Array:
        phases = [call(self._plant.phases, state.time)] if self._task.n_phases else []
        return jnp.concatenate([state.window, state.in_flight, *phases])

    def _physical_observation(self, state: EnvState) -> jax.Array:
        if state.readings is None:
            return self._reading(state)
        size, oldest = self._task.undelayed_size, self._task.action_memory + 1
        reading, held_age, held = jnp.split(state.readings.received, [size, size + 1])
        age, held_age = jnp.minimum(state.readings.age[None], oldest), jnp.minimum(held_age, oldest)
        return call(lagged_observation, reading, age, state.sent, held_age, held, self._task.stamps)

    def _shown(self, observation: jax.Array) -> jax.Array:
        return observation if self._objective.scaling is None else call(self._objective.scaling.observed, observation)

    def get_obs(self, state: EnvState, params: EnvParams | None = None, key: jax.Array | None = None) -> jax.Array:
        return self._shown(self._physical_observation(state))

    def _start(self, values: jax.Array, noise: Any) -> tuple[jax.Array, EnvState]:
        """Begin an episode from the states (times, n) at `start_times`."""
        plant, task, samples = self._plant, self._task, self._task.n_samples
        with jax.default_matmul_precision("highest"):
            records = dynamics.first_records(plant, values[:-samples])
        window = self._measured(values[-samples:], noise).ravel()
        in_flight, sent = (jnp.zeros(count * task.n_inputs) for count in (task.inputs_in_flight, task.action_memory))
        state = EnvState(jnp.zeros((), int), records, window, in_flight, sent, None, None, jnp.zeros((), bool))
        if task.action_memory:
            first = jnp.concatenate([self._reading(state), jnp.zeros(1 + task.n_inputs)])
            actions = Link.start(plant.lags.action, jnp.zeros(task.n_inputs))
            state = replace(state, actions=actions, readings=Link.start(plant.lags.sensor, first))
        return self.get_obs(state), state

    def reset_env(self, key: jax.Array, params: EnvParams) -> tuple[jax.Array, EnvState]:
        history, (of_history, of_noise) = self._plant.history, jax.random.split(key)
        draws = jax.random.uniform(of_history, (1, history.draw_size), minval=-1.0)
        with jax.default_matmul_precision("highest"):
            values = call(history.values, draws, start_times(self._plant))
        return self._start(values[..., 0], jax.random.normal(of_noise, (self._task.n_samples, self._task.n_states)))

    def reset_from(self, history: Any, sensor: Any = 0.0) -> tuple[jax.Array, EnvState]:
        """Begin an episode from a history, as `reset(options={"history": history})` takes it, outside `jit`.

        `sensor` has the standard normal numbers of the first window's noise, shape (samples, signals).
        """
        physical: Any = physical_options({"history": history}, self.numpy_env.task)
        return self._start(jnp.asarray(start_values(self._plant, physical["history"], 1)[..., 0]), sensor)

    def draw(self, key: jax.Array) -> Draws:
        """Return the random numbers that a step takes from this key."""
        process, sensor, lags = jax.random.split(key, 3)
        return Draws(
            jax.random.normal(process, self._plant.process_noise.shape),
            jax.random.normal(sensor, self._plant.sensor_noise.shape),
            jax.random.uniform(lags, (2,)),
        )

    def step_env(self, key: jax.Array, state: EnvState, action: Any, params: EnvParams) -> tuple[Any, ...]:
        return self.step_with(self.draw(key), state, action, params)

    def step_with(self, draws: Draws, state: EnvState, action: Any, params: EnvParams) -> tuple[Any, ...]:
        """Take a step under given random numbers. Return the observation, state, reward, termination and `info`."""
        plant, task, action = self._plant, self._task, jnp.asarray(action, float)
        if action.shape != (task.n_inputs,) and (action.ndim or task.n_inputs > 1):
            raise InvalidInputError(f"The action must have shape ({task.n_inputs},), got {action.shape}.")
        applied = inputs = self._objective.input_limit * jnp.clip(action.reshape(-1), -1, 1)
        if (actions := state.actions) is not None:
            actions = actions.send(plant.lags.action, inputs, draws.lags[0])
            applied = actions.received
        disturbance = plant.process_noise / task.dt**0.5 * draws.process
        with jax.default_matmul_precision("highest"):
            records, states, cost = dynamics.advance(plant, state.records, applied, disturbance, state.time)
        measured = jnp.clip(jnp.nan_to_num(self._measured(states, draws.sensor)), -STATE_LIMIT, STATE_LIMIT)
        windows = _pushed(state.window, measured), _pushed(state.in_flight, applied), _pushed(state.sent, inputs)
        state = EnvState(state.time + 1, records, *windows, actions, state.readings, call(has_diverged, states))
        if actions is not None and state.readings is not None:
            message = jnp.concatenate([self._reading(state), actions.age[None], applied])
            state = replace(state, readings=state.readings.send(plant.lags.sensor, message, draws.lags[1]))

        seen, limit = self._physical_observation(state), params.max_steps_in_episode
        reward, terminated, _ = call(self._outcome, limit, cost, seen, state.time, state.diverged)
        return self._shown(seen), state, reward, terminated, self._info(state, states, applied, cost)

    def _outcome(self, limit: Any, *results: Any) -> tuple[Any, Any, Any]:
        failure_cost = self._failure_cost * (limit > self.numpy_env.physical.episode_steps)
        return outcome(replace(self._objective, steps=limit, failure_cost=failure_cost), *results)

    def _info(self, state: EnvState, states: jax.Array, applied: jax.Array, cost: jax.Array) -> dict[str, jax.Array]:
        info = {"cost": cost, "diverged": state.diverged}
        if self._plant.events is not None:
            info |= {name: flags[0] for name, flags in call(self._plant.events, states[:, None]).items()}
        if self._plant.names_lags:
            info["undelayed"] = self._shown(self._reading(state))
            info["applied_action"] = applied / self._objective.input_limit
            for name, link in (("applied_age", state.actions), ("reading_age", state.readings)):
                info[name] = jnp.zeros((), int) if link is None else link.age
        return info

    def is_truncated(self, state: EnvState, params: EnvParams) -> jax.Array:
        return state.diverged | (state.time >= params.max_steps_in_episode)

    @partial(jax.jit, static_argnames="self")
    def step(self, key: jax.Array, state: EnvState, action: Any, params: EnvParams | None = None) -> tuple[Any, ...]:
        """Step as gymnax does. A random history costs many steps, so it is drawn only when some episode has ended."""
        params = self.default_params if params is None else params
        of_step, of_reset = jax.random.split(key)
        final, state, reward, terminated, info = self.step_env(of_step, state, action, params)
        truncated = self.is_truncated(state, params)
        ended = terminated | truncated

        def restart(running: EnvState) -> EnvState:
            return jax.tree.map(partial(jnp.where, ended), self.reset_env(of_reset, params)[1], running)

        state = jax.lax.cond(in_any_copy(ended), restart, lambda running: running, state)
        info |= {"terminated": terminated, "truncated": truncated, "final_observation": final}
        return self.get_obs(state), state, reward, terminated, truncated, info


def make(env_id: str, **keywords: Any) -> tuple[JaxEnv, EnvParams]:
    """Make one of our envs for JAX, with the id and the keywords of `gym.make`.

    Returns:
        The env, and its parameters, which hold the episodes' length.

    Example:
        >>> import jax
        >>> from tddp_gym.jax import make
        >>> env, params = make("tddp-rl/MetalCutting-v1", action_lag=[0.5, 0.3])
        >>> observation, state = env.reset(jax.random.key(0), params)
        >>> observation, state, reward, *rest = env.step(jax.random.key(1), state, 0.5, params)
        >>> int(state.time)
        1
    """
    for name, value in keywords.items():
        if callable(value):
            raise InvalidInputError.about(name, "is a Python function, which JAX cannot compile. Give a table.")
    if keywords.get("render_mode") is not None:
        raise InvalidInputError.about("render_mode", "is not available in JAX. Draw episodes with gym.make.")
    if not isinstance(numpy_env := gym.make(env_id, **keywords).unwrapped, DelayEnv):
        raise InvalidInputError(f"{env_id} is not one of our envs. For others, see gymnax.make.")
    if numpy_env.spreads:
        raise InvalidInputError.about("variation", "is not available in JAX, since each reset would build a new plant.")
    env, key = JaxEnv(numpy_env), jax.random.key(0)
    try:
        jax.eval_shape(lambda: env.step(key, env.reset(key)[1], jnp.zeros(env.num_actions)))
    except (AttributeError, TypeError, ValueError, IndexError) as error:
        raise InvalidInputError(
            f"JAX cannot trace the equations of {env_id}. They must not branch on values, nor use functions that "
            f"jax.numpy lacks. The cause is {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
    return env, env.default_params
