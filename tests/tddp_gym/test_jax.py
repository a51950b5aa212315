import subprocess
import sys

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax import wrappers
from support import (
    ALL_ENVS,
    CUTTING,
    CUTTING_NONLINEAR,
    LAGS,
    NETWORK_LAGS,
    STICK,
    TRAFFIC,
    TRAFFIC_NONLINEAR,
    relative,
)

from agents import OptimalAgent
from agents.evaluation import excess_cost
from tddp_gym import register_plant
from tddp_gym.core import simulation
from tddp_gym.core.buffers import BLOCK
from tddp_gym.errors import InvalidInputError
from tddp_gym.jax import Draws, make
from tddp_gym.jax.traced import call

KEY = jax.random.key(0)
TRAINING = "tddp-rl/MetalCutting-v1"


@pytest.fixture
def double():
    with jax.enable_x64():
        yield


def numpy_draws(plant, seed, steps):
    """The numbers that the NumPy env takes from a seed after a given history: of the first window, and of each step."""
    random, task = np.random.default_rng(seed), plant.task
    lags = random.spawn(1)[0].random((2, BLOCK)).T

    def normal(deviations, rows):
        return (
            random.standard_normal((rows, len(deviations))) if deviations.any() else np.zeros((rows, len(deviations)))
        )

    first = normal(plant.sensor_noise, task.n_samples)
    process, sensor = normal(plant.process_noise, BLOCK), normal(plant.sensor_noise, BLOCK)
    return first, Draws(process[:steps], sensor[:steps], lags[:steps])


def assert_same_episode(name, steps=40, size=0.3, **keywords):
    (env, params), other = make(name, **keywords), gym.make(name, **keywords).unwrapped
    plant, random = other.simulated_plant, np.random.default_rng(0)
    shape = random.uniform(-1, 1, (1, plant.history.draw_size))
    times = simulation.start_times(plant)
    assert (
        relative(
            1e-30 + call(plant.history.values, jnp.asarray(shape), times), 1e-30 + plant.history.values(shape, times)
        )
        < 1e-10
    )
    unit = other.units.states if other.units and not other.task.outputs_only else 1.0
    start = other.random_history().values(shape, np.zeros(1))[0, :, 0] / unit

    def history(theta):
        return start * np.cos(0.2 * theta / other.task.dt)

    actions, (first, draws) = random.uniform(-size, size, (steps, env.num_actions)), numpy_draws(plant, 3, steps)
    observation, state = env.reset_from(history, first)
    assert relative(observation, other.reset(seed=3, options={"history": history})[0]) < 1e-9

    def step(state, given):
        observation, state, reward, terminated, info = env.step_with(given[0], state, given[1], params)
        return state, (observation, reward, terminated, env.is_truncated(state, params), info)

    *ours, infos = jax.lax.scan(step, state, (draws, actions))[1]
    *theirs, their_infos = zip(*map(other.step, actions), strict=True)
    rounding = 1e-6 if ours[0].dtype == np.float32 else 1e-9
    assert (np.abs(ours[0] - np.array(theirs[0])) <= rounding * np.abs(theirs[0]).max(0)).all()
    assert np.array(ours[1]) == pytest.approx(np.array(theirs[1]), rel=1e-9, abs=0)
    assert np.array_equal(ours[2:], theirs[2:])
    for key in their_infos[0]:
        assert np.allclose(infos[key], [info[key] for info in their_infos], rtol=1e-6, atol=0), key
    return ours


@pytest.mark.parametrize("name", [name for name in ALL_ENVS if not gym.make(name).unwrapped.spreads])
def test_every_plant_matches_numpy(name, double):
    assert_same_episode(name)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("tddp-rl/MetalCutting-v0", {"outputs": ["position"], "observation_noise": 0.5, "process_noise": 3.0}),
        (TRAINING, LAGS | {"observation_noise": 0.1}),
        ("tddp-rl/Milling-v1", LAGS),
        (CUTTING, {"action_lag": 0}),
        (STICK, {"sensor_lag": 3, "stamps": False, "process_noise": 0.01}),
        *((STICK, {"action_lag": lag, "sensor_lag": lag}) for lag in NETWORK_LAGS),
        (TRAFFIC, {"lead_speed": [(0, 0), (1, 2), (2, 0)]}),
        (TRAFFIC_NONLINEAR, {"lead_speed": [(0, 0), (1, 2), (2, 0)], "n_drivers": 2, "tau": [0.4, 0.7]}),
        (CUTTING_NONLINEAR, {"exponent": 0.6}),
    ],
)
def test_lags_noise_and_outputs_match_numpy(name, keywords, double):
    assert_same_episode(name, **keywords)


def test_a_failure_is_charged_as_in_numpy_also_when_the_parameters_lengthen_the_episodes(double):
    name = "tddp-rl/StickBalancing-v1"
    terminated = assert_same_episode(name, 100, 1.0, max_episode_steps=2_000)[2]
    assert terminated.any()
    charged = []
    for env, params in (make(name), make(name, max_episode_steps=2_000)):
        state = env.reset_from(np.full(4, 6.0))[1]
        charged.append(env.step(KEY, state, 0.0, params.replace(max_steps_in_episode=2_000))[2])
    assert charged[0] == pytest.approx(float(charged[1]))


@pytest.mark.parametrize("library", [np, jnp])
def test_a_users_plant_matches_numpy(library, double):
    def slope(x, delayed, u):
        return [x[1], -library.tanh(x[0]) + library.sin(delayed[0][0]) - x[1] + u[0] * (2 + library.cos(x[0]))]

    assert_same_episode(register_plant("Own", slope, n_states=2, n_inputs=1, delays=[0.3], max_input=1))


def test_a_slope_in_single_precision_is_refused_for_that():
    with pytest.raises(InvalidInputError, match="single precision"):
        gym.make(register_plant("Own", lambda x, _, u: [jnp.sin(u[0] - x[0])], n_states=1, n_inputs=1, max_input=1))


def test_a_slope_that_jax_cannot_trace_is_refused():
    name = register_plant(
        "Own", lambda x, _, u: [np.vectorize(np.sin)(x[0]) + u[0]], n_states=1, n_inputs=1, max_input=1
    )
    with pytest.raises(InvalidInputError, match="cannot trace the equations of tddp/Own-v0"):
        make(name)


@pytest.mark.parametrize("keywords", [{"variation": 0.1}, {"render_mode": "rgb_array"}, {"lead_speed": np.sin}])
def test_a_keyword_that_it_cannot_take_is_refused_by_name(keywords):
    with pytest.raises(InvalidInputError, match=next(iter(keywords))):
        make(TRAFFIC, **keywords)


@pytest.mark.parametrize("plant", ["Turning", "Milling", "Heater", "LoadFrequency", "MixedTrafficNonlinear"])
def test_single_precision_keeps_the_optimums_cost(plant):
    env, params = make(f"tddp/{plant}-v0", observation_noise=0.0, process_noise=0.0)
    other, agent = env.numpy_env, OptimalAgent(f"tddp/{plant}-v0")
    history = other.random_history().values(np.full((1, other.random_history().draw_size), 0.4), np.zeros(1))[0, :, 0]
    (observation, state), seen = env.reset_from(history), other.reset(options={"history": history})[0]
    totals = np.zeros(2)
    for _ in range(params.max_steps_in_episode):
        observation, state, reward, *_ = env.step(KEY, state, agent.predict(np.asarray(observation))[0], params)
        seen, exact, *_ = other.step(agent.predict(seen)[0])
        totals += float(reward), exact
    assert reward.dtype == np.float32
    assert totals[0] == pytest.approx(totals[1], rel=1e-4)


@pytest.mark.parametrize(("name", "keywords"), [(CUTTING_NONLINEAR, {}), (STICK, LAGS)])
def test_the_gradient_of_the_return_is_that_of_differences(name, keywords, double):
    env, params = make(name, **keywords)

    @jax.jit
    def total(actions):
        def step(state, given):
            return env.step(given[0], state, given[1], params)[1:3]

        return jax.lax.scan(step, env.reset(KEY, params)[1], (jax.random.split(KEY, 60), actions))[1].sum()

    actions, direction = np.random.default_rng(0).uniform(-0.9, 0.9, (2, 60, 1))
    difference = (total(actions + 1e-6 * direction) - total(actions - 1e-6 * direction)) / 2e-6
    assert np.vdot(jax.grad(total)(actions), direction) == pytest.approx(float(difference), rel=1e-4)


def test_under_gymnaxs_wrappers_each_copy_restarts_when_it_ends():
    env, params = make("tddp-rl/StickBalancing-v1", action_lag=[0.5, 0.3])
    wrapped = wrappers.LogWrapper(wrappers.FlattenObservationWrapper(env))

    def run(key):
        def step(state, key):
            action = wrapped.action_space(params).sample(key)
            observation, state, reward, terminated, truncated, info = wrapped.step(key, state, action, params)
            return state, (observation, terminated | truncated, reward, info, state.env_state.time)

        return jax.lax.scan(step, wrapped.reset(key, params)[1], jax.random.split(key, 150))[1]

    keys = jax.random.split(KEY, (2, 4))
    observations, ended, rewards, info, times = jax.vmap(jax.vmap(run))(keys)
    assert len(set(ended.argmax(-1).ravel().tolist())) > 3
    assert np.array_equal(times == 0, ended)
    assert np.array_equal((observations != info["final_observation"]).any(-1), ended)
    assert env.observation_space(params).contains(observations)
    end = ended[1, 2].argmax()
    assert info["returned_episode_returns"][1, 2, end] == pytest.approx(float(rewards[1, 2, : end + 1].sum()), rel=1e-4)
    assert np.array_equal(run(keys[1, 2])[1], ended[1, 2])
    shown = wrappers.GymnaxToGymWrapper(env, params, seed=0)
    assert shown.observation_space.contains(np.asarray(shown.reset()[0]))
    assert shown.step(np.zeros(1))[1] < 0


def test_excess_cost_scores_a_jax_policy_on_the_jax_env():
    env, _ = make(TRAINING)
    agent = OptimalAgent(env.numpy_env)
    policy = jax.jit(jax.vmap(lambda observation: -jnp.asarray(agent.taps) @ observation / agent.task.max_input))
    assert excess_cost(policy, env, 10) == excess_cost(policy, TRAINING, 10) == pytest.approx(0, abs=0.01)
    with pytest.raises(InvalidInputError):
        excess_cost(policy, wrappers.LogWrapper(env), 10)


def test_the_other_packages_load_no_jax():
    check = "import sys, tddp_gym, agents.evaluation, tddp_scripts.speed; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
