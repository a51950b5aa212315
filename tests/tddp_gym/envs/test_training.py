import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_env_sb3
from support import ALL_ENVS, CUTTING, LINEAR, PLANTS, STICK

from agents import excess_cost
from agents.baselines.vec_env import SB3VecEnv
from agents.env_spec import EnvSpec
from tddp_gym import DelaySystem, TddpError
from tddp_gym.envs.linear_loop import discounted_taps, linear_policy
from tddp_gym.theory.jump import JumpSystem, ModePolicy

LINEAR_PLANTS = [name for name in PLANTS if gym.make(name).unwrapped.is_linear]
# The users' own plants: unstable with a late input, slow, and known by a noisy output.
OWN = [
    {"system": DelaySystem([[0, 1], [2, 0]], B=[0, 1], input_delay=0.2), "max_input": 1e6},
    {"system": DelaySystem(-0.01, -0.02, 3e-4, 40), "dt": 2, "episode_duration": 1000, "R": 1e-5, "max_input": 1e3},
    {"outputs": ["x1"], "process_noise": 0.5, "observation_noise": 0.05, "max_input": 5},
]


def v1(env_id):
    return env_id.replace("tddp/", "tddp-rl/").replace("-v0", "-v1")


def episode(env, act, seed=0):
    observation, rewards, ended = env.reset(seed=seed)[0], [], False
    while not ended:
        observation, reward, terminated, truncated, _ = env.step(act(observation))
        rewards.append(reward)
        ended = terminated or truncated
    return rewards


def mean_return(env_id, act, **keywords):
    envs = gym.make_vec(env_id, 20, **keywords)
    observations, total, running = envs.reset(seed=0)[0], 0.0, np.ones(20, dtype=bool)
    while running.any():
        observations, rewards, terminated, truncated, _ = envs.step(act(observations))
        total += rewards[running].sum()
        running &= ~(terminated | truncated)
    return total / 20


def discounted_optimum(env, discount):
    control_law = linear_policy(env.physical, discount)
    return lambda observations: (
        control_law(np.atleast_2d(observations * env.scaling.divisors)).reshape(*observations.shape[:-1], -1)
        / env.input_limit
    )


@pytest.mark.parametrize("env_id", ALL_ENVS)
def test_it_is_the_same_plant_in_other_units(env_id):
    env, physical = gym.make(v1(env_id)), gym.make(env_id)
    check_env(env.unwrapped, skip_render_check=True)
    check_env_sb3(env)
    units, task = env.unwrapped.units, env.unwrapped.task
    env.reset(seed=3)
    physical.reset(seed=3)
    twin = pickle.loads(pickle.dumps(copy.deepcopy(env)))
    for action in np.random.default_rng(0).uniform(-0.2, 0.2, (10, task.n_inputs)):
        ours, theirs = env.step(action), physical.step(action * units.input / physical.unwrapped.max_input)
        (states, inputs), expected = task.split(ours[0]), task.split(theirs[0])
        assert ours[0].dtype == np.float32
        assert states * units.states == pytest.approx(expected[0], rel=1e-6)
        assert inputs * units.input == pytest.approx(expected[1], rel=1e-6)
        assert ours[1] * units.cost == pytest.approx(theirs[1])
        assert env.unwrapped.latest_action == pytest.approx(action)
        assert np.array_equal(twin.step(action)[0], ours[0])


@pytest.mark.parametrize(("env_id", "keywords"), [*((name, {}) for name in LINEAR_PLANTS), *((LINEAR, o) for o in OWN)])
def test_the_optimum_of_the_training_objective_scores_within_5_percent(env_id, keywords):
    env = gym.make(v1(env_id), **keywords).unwrapped
    best = discounted_optimum(env, env.discount)
    assert excess_cost(best, env, 30) < 0.05
    # It stays where the reward is quadratic, so it is the optimum of the reward itself.
    costs = -env.units.cost * np.concatenate([episode(env, best, seed) for seed in range(3)])
    assert costs[costs > env.quadratic_up_to].sum() < 0.03 * costs.sum()


def test_so_does_the_periodic_optimum_on_milling():
    env = gym.make("tddp-rl/Milling-v1").unwrapped
    plant = env.physical
    gains = JumpSystem(*plant.sampled_steps(), plant.lags, 0, env.discount).policy_iteration()[-1].improved
    best = ModePolicy(plant.task, np.eye(plant.task.window_size), gains)
    assert excess_cost(lambda seen: best(seen) / env.max_input, plant, 30) < 0.05


def test_a_discounted_gain_is_the_closed_form():
    """For x⁺ = x + dt·u under a held u, with the cost's exact integral."""
    dt, discount = 0.1, 0.9
    plant = gym.make(LINEAR, system=DelaySystem(0.0, B=1.0), dt=dt).unwrapped
    step, weight, value = np.array([1, dt]), np.array([[dt, dt**2 / 2], [dt**2 / 2, dt + dt**3 / 3]]), 0.0
    for _ in range(500):
        form = weight + discount * value * np.outer(step, step)
        value = form[0, 0] - form[0, 1] ** 2 / form[1, 1]
    assert discounted_taps(plant, discount).item() == pytest.approx(form[0, 1] / form[1, 1])


@pytest.mark.parametrize("name", ["Turning", "StickBalancing", "MixedTraffic", "LoadFrequency", "Heater"])
def test_returns_rank_policies_as_scores_do(name):
    """Short-sighted optima, which can be unstable, and the optimum at other strengths and the wrong sign."""
    env = gym.make(f"tddp-rl/{name}-v1").unwrapped
    best = discounted_optimum(env, 1.0)
    policies = [best, *(discounted_optimum(env, discount) for discount in (0.9, 0.98))]
    policies += [lambda seen, share=share: share * best(seen) for share in (0.5, 0.0, -1.0)]
    ratios = np.array([1 + excess_cost(policy, env.spec.id, 20, 0) for policy in policies])
    returns = np.array([mean_return(env.spec.id, policy) for policy in policies])
    clearly_better = 1.2 * ratios[:, None] < ratios
    assert clearly_better.sum() >= 10
    assert (returns[:, None] > returns)[clearly_better].all()


@pytest.mark.parametrize("keywords", OWN)
def test_the_scales_follow_the_optimum_and_not_the_input_limit(keywords):
    env, wider = (gym.make(v1(LINEAR), **keywords | limit).unwrapped for limit in ({}, {"max_input": 1e9}))
    assert env.units == wider.units
    best, actions = discounted_optimum(env, 1.0), []
    for seed in range(5):
        episode(env, lambda seen: actions.append(best(seen)) or actions[-1], seed)
    assert 0.2 < np.abs(actions).max() < 3
    random = np.random.default_rng(0)
    untrained = mean_return(v1(LINEAR), lambda seen: random.standard_normal((20, 1)), **keywords)
    assert untrained == pytest.approx(-20, rel=0.3)


def test_the_input_never_passes_the_plants_limit():
    env = gym.make(v1(LINEAR), max_input=0.01, units={"input": 5})
    env.reset(seed=0)
    env.step(np.array([7.0]))
    assert env.unwrapped.physical.latest_action == pytest.approx([1])
    assert env.unwrapped.task.max_input == pytest.approx(0.002)


def test_one_policy_can_run_on_the_variants_of_a_plant():
    env = gym.make(v1(CUTTING))
    units, discount = env.unwrapped.units, env.unwrapped.discount
    assert gym.make(v1(CUTTING), mass=7, tau=0.4, window=0, variation=0.2).unwrapped.units == units
    env.set_wrapper_attr("mass", 20)
    env.reset()
    assert env.unwrapped.units == units
    assert env.unwrapped.discount > discount


@pytest.mark.parametrize("name", ["MixedTraffic", "WindTunnel", "LoadFrequency", "PendulumSwingUp"])
def test_in_a_long_episode_no_failure_earns_more_than_any_survival(name):
    """The copies start alike, and push randomly or steadily, by amounts up to the limit."""
    envs, random = gym.make_vec(f"tddp-rl/{name}-v1", 40, max_episode_steps=2000), np.random.default_rng(0)
    envs.reset(seed=[0] * 40)
    steady, jitter = np.linspace(-1, 1, 40)[:, None] ** 3, np.arange(40)[:, None] % 2
    returns, failed_at = np.zeros(40), np.full(40, np.inf)
    for step in range(2000):
        actions = steady * np.where(jitter, random.uniform(-1, 1, envs.action_space.shape), 1)
        _, rewards, terminated, _, _ = envs.step(actions)
        returns += rewards * (failed_at > step)
        failed_at[terminated] = np.minimum(failed_at[terminated], step)
    assert returns[failed_at < 300].max() < returns[failed_at == np.inf].min()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_runs_away_as_single_envs_do(mode):
    native = gym.make_vec(v1(STICK), 3, autoreset_mode=mode)
    looped = gym.make_vec(v1(STICK), 3, "sync", vector_kwargs={"autoreset_mode": mode})
    assert np.array_equal(native.reset(seed=5)[0], looped.reset(seed=5)[0])
    falls = 0
    for actions in np.random.default_rng(0).uniform(-1, 1, (200, 3, 1)):
        ours, theirs = native.step(actions), looped.step(actions)
        assert ours[0] in native.observation_space
        for own, expected in zip(ours[:4], theirs[:4], strict=True):
            assert own == pytest.approx(expected, rel=1e-5, abs=1e-6)
        falls += ours[2].sum()
    assert falls >= 3
    assert native.discount == looped.get_attr("discount")[0]


@pytest.mark.parametrize("env_id", [CUTTING, v1(CUTTING)])
def test_a_batch_reports_its_seeds_and_its_frame_rate(env_id):
    envs = gym.make_vec(env_id, 3, dt=0.02)
    assert len(set(envs.np_random_seed)) == len(envs.np_random) == 3
    envs.reset(seed=5)
    assert envs.np_random_seed == envs.get_attr("np_random_seed") == (5, 6, 7)
    assert SB3VecEnv(envs).metadata["render_fps"] == 50


def test_a_plant_without_an_optimum_is_refused():
    with pytest.raises(TddpError):
        gym.make(v1(LINEAR), system=DelaySystem(1.0, B=0.0))


def test_the_reward_turns_into_a_logarithm_where_the_user_says():
    usual, lower = gym.make(v1(CUTTING)), EnvSpec(v1(CUTTING), {"quadratic_up_to": 3.0})
    costs, softened = (
        -env.unwrapped.units.cost * np.array(episode(env, lambda _: np.zeros(1))[:5]) for env in (usual, lower.make())
    )
    assert softened == pytest.approx(3 * (1 + np.log(costs / 3)))
    assert lower.physical() == EnvSpec(CUTTING)
