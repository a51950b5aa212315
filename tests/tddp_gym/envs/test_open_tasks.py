"""The open tasks, their bounds and their best known controllers."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import FALLING, LINEAR

from agents import OptimalAgent, load_agent
from agents.env_spec import EnvSpec
from agents.evaluation import evaluate, optimal_score
from tddp_gym import Lag
from tddp_gym.envs import open_task_ids
from tddp_gym.envs.linear_loop import linear_policy
from tddp_gym.theory.constrained import ConstrainedRegulator
from tddp_gym.theory.memory import with_own_memory
from tddp_gym.theory.model_bank import bank_of_lags
from tddp_scripts.harness.comparison import optimum_label, reference_label

STICK, SPINDLE, OUTAGES, TRUCK, PENDULUM, QUEUE = open_task_ids()
START = {"history": [1.0, 0.0]}


def step_costs(env, inputs, **reset):
    env.reset(**reset)
    return np.array([-env.step(np.array([own / env.unwrapped.input_limit]))[1] for own in inputs])


def least_cost(env, limit=np.inf, **reset):
    """Measure the episode's cost as a quadratic in its inputs, and minimise that with SciPy."""
    count = env.unwrapped.episode_steps
    units = 0.02 * np.eye(count)

    def cost(inputs):
        return step_costs(env, inputs, **reset).sum()

    idle, plus, minus = cost(0 * units[0]), np.array([*map(cost, units)]), np.array([*map(cost, -units)])
    form = np.array([[cost(row + column) for column in units] for row in units]) - np.add.outer(plus, plus) + idle
    values, vectors = np.linalg.eigh(form / 0.0008)
    kept = values > 1e-9 * values.max()
    roots, slope = np.sqrt(values[kept]), (plus - minus) / 0.08
    return cost(lsq_linear((vectors[:, kept] * roots).T, -slope @ vectors[:, kept] / roots, (-limit, limit), "bvls").x)


@pytest.mark.parametrize(("name", "most"), [(STICK, 0.2), (SPINDLE, 0.1), (OUTAGES, 1e-6), (QUEUE, 0.2)])
def test_the_best_known_controller_is_near_its_bound_and_needs_its_memory(name, most):
    agent, bound = OptimalAgent(name), optimal_score(name, 12, 0)
    assert (bound.label, bound.flaw, optimum_label(EnvSpec(name))) == ("Lower bound", "", "Best known")
    assert -1e-6 < evaluate(agent, name, 12, 0).excess_over(bound) < most
    assert evaluate(lambda seen: agent.predict(seen)[0], name, 12, 0).excess_over(bound) > 0.3


def test_the_truck_lies_between_its_bound_and_the_clipped_optimum():
    plant, bound = gym.make(TRUCK).unwrapped, optimal_score(TRUCK, 4, 0)
    best, unlimited = evaluate(OptimalAgent(TRUCK), TRUCK, 4, 0), linear_policy(plant)
    clipped = evaluate(lambda seen: unlimited(seen) / plant.max_input, TRUCK, 4, 0)
    assert (bound.label, bound.saturation > 0.3) == ("Lower bound", True)
    assert 1.25 * bound.costs.sum() < 1.25 * best.costs.sum() < clipped.costs.sum()


def test_the_constrained_optimum_is_that_of_scipy_on_the_env_itself():
    env = gym.make(TRUCK, outputs=None, n_drivers=1, alpha=0.2, beta=0.4, tau=0.5, dt=1.0, episode_duration=22)
    env = env.unwrapped.variant(max_input=0.08, observation_noise=0.0)
    reference = optimal_score(env, 1, 3)
    assert (reference.label, reference.saturation > 0.2) == ("Optimum", True)
    assert reference.costs[0] == pytest.approx(least_cost(env, 0.08, seed=3), rel=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_constrained_plan_is_that_of_bounded_least_squares(seed):
    random, horizon = np.random.default_rng(seed), 12
    transition, root = random.normal(size=(3, 5)) * [0.1, 0.1, 0.1, 0.01, 0.01], random.normal(size=(5, 5))
    start, rows = 100 * random.normal(size=3), []
    z, inputs = np.split(np.eye(3 + 2 * horizon), [3])
    for own in np.split(inputs, horizon):
        rows.append(root @ np.vstack([z, own]))
        z = transition @ np.vstack([z, own])
    table = np.vstack(rows)
    expected = lsq_linear(table[:, 3:], -table[:, :3] @ start, (-0.7, 0.7), "bvls").x
    plan = ConstrainedRegulator(transition, root.T @ root, 0.7, horizon, 0.0).plan(start)
    assert np.abs(expected).max() == pytest.approx(0.7)
    assert plan.ravel() == pytest.approx(expected, abs=1e-5)


def test_under_a_hidden_trace_the_bound_is_the_best_sequence_of_inputs():
    keywords = {"action_lag": Lag.trace([1, 1, 2, None, 4, 3, 0]), "stamps": False, "episode_duration": 0.8}
    env, bound = gym.make(LINEAR, **FALLING, **keywords), optimal_score(EnvSpec(LINEAR, FALLING | keywords), 2, 5)
    assert bound.label == "Lower bound"
    assert bound.costs == pytest.approx([least_cost(env, seed=seed) for seed in (5, 6)], rel=1e-5)


@pytest.mark.parametrize(("chances", "most"), [([0, 0, 0, 0, 1], 1e-3), ([0, 0, *[0.2] * 5], 0.15)])
def test_the_bank_finds_the_lag_of_a_falling_mass(chances, most):
    envs = gym.make_vec(LINEAR, 30, **FALLING, action_lag=Lag.per_episode(chances), stamps=False)
    system, task, lags = (envs.get_attr(name)[0] for name in ("system", "task", "lags"))
    policy = with_own_memory(bank_of_lags(system, task, np.array([0.0, 0.01]), lags.action, 200))
    seen, cost = envs.reset(seed=0, options=START)[0], 0.0
    for _ in range(200):
        seen, rewards, _, _, info = envs.step(policy(seen) / task.max_input)
        cost -= rewards.sum()
    told = np.array([6.876, 8.723, 11.208, 14.552, 19.058])[info["applied_age"] - 2].sum()
    assert -1e-3 < cost / told - 1 < most


@pytest.mark.parametrize("lag", [Lag((0.2, 0.3, 0.3)), Lag.outages(2, 0.1, 0.3), Lag.trace([1, None, 4, 0, 2])])
def test_a_links_markov_chain_gives_the_ages_that_the_env_draws(lag):
    first, transitions, ages = lag.markov_chain(30)
    envs = gym.make_vec("tddp/MetalCutting-v0", 4_000, action_lag=lag, window=0.0)
    envs.reset(seed=0)
    drawn = [envs.step(np.zeros((4_000, 1)))[4]["applied_age"] for _ in range(9)][-1]
    expected = np.bincount(ages, first @ np.linalg.matrix_power(transitions, 9), 31)
    assert np.bincount(drawn, minlength=31) / 4_000 == pytest.approx(expected, abs=0.025)


def test_the_filter_loses_little_against_seeing_the_pendulums_state():
    plant = gym.make(PENDULUM).unwrapped
    seen = plant.variant(outputs=None, Q=plant.state_weight, observation_noise=0.0, window=0.0)
    filtered, told = optimal_score(plant, 30, 0), optimal_score(seen, 30, 0)
    assert filtered.label == "Best known"
    assert 0.95 < filtered.costs.sum() / told.costs.sum() < 1.25
    assert filtered.profile[-40:].sum() < 0.02 * filtered.profile.sum()


def test_under_random_lags_the_pendulums_reference_keeps_the_rod_up():
    lags = {"action_lag": [0.1, 0.3, 0.3, 0.2], "sensor_lag": [0.2, 0.4, 0.3]}
    reference = optimal_score(EnvSpec("tddp/PendulumSwingUp-v0", lags), 30, 0)
    assert reference.profile[-40:].sum() < 1e-3 * reference.profile.sum()


@pytest.mark.parametrize("name", open_task_ids())
def test_the_saved_controller_runs_on_the_training_id_as_on_the_physical_one(name, tmp_path):
    scaled = EnvSpec(name).rescaled(1).name
    assert optimum_label(EnvSpec(name)) == optimum_label(EnvSpec(scaled)) == "Best known"
    agent, original = load_agent(OptimalAgent(scaled).save(tmp_path / "best")), OptimalAgent(name)
    assert evaluate(agent, scaled, 2, 0).costs == pytest.approx(evaluate(original, name, 2, 0).costs, rel=0.1)
    envs, state = gym.make_vec(scaled, 4), None
    seen = envs.reset(seed=0)[0]
    for _ in range(gym.make(scaled).unwrapped.episode_steps):
        actions, state = agent.predict(seen, state)
        seen, _, terminated, _, _ = envs.step(actions)
        assert not terminated.any()


def test_an_episode_start_clears_only_that_rows_memory():
    agent, envs, state = OptimalAgent(STICK), gym.make_vec(STICK, 2), None
    seen = envs.reset(seed=0)[0]
    for _ in range(20):
        actions, state = agent.predict(seen, state)
        seen = envs.step(actions)[0]
    mixed, fresh, kept = (agent.predict(seen, *own)[0] for own in [(state, [True, False]), (), (state,)])
    assert (mixed[0], mixed[1]) == (fresh[0], kept[1])
    assert fresh[0] != kept[0]


@pytest.mark.parametrize(
    ("name", "keywords", "reference", "agent"),
    [
        (STICK, {"sensor_lag": 1}, "Lower bound", None),
        (STICK, {"action_lag": 3, "stamps": True}, "Optimum", "Optimum"),
        (SPINDLE, {"variation": 0.0}, "Optimum", "Optimum"),
        (SPINDLE, {"variation": 0.1}, "Lower bound", "Nominal optimum"),
        (OUTAGES, {"sensor_lag": [0.5, 0.5], "action_memory": 1}, "Lower bound", None),
        (TRUCK, {"outputs": None}, "Optimum", "Optimum"),
        (PENDULUM, {"outputs": None, "observation_noise": 0.0}, "Best known", "Best known"),
    ],
)
def test_keywords_that_leave_the_family_change_the_labels(name, keywords, reference, agent):
    env = EnvSpec(name, keywords)
    assert (reference_label(env), optimum_label(env)) == (reference, agent)
    assert np.isfinite(optimal_score(env, 1, 0).costs).all()
