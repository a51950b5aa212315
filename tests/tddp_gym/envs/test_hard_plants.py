"""The plants that no fixed linear controller solves, and their references, each against a second method."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from support import episode_cost, play, relative

from agents import ADPAgent, OptimalAgent, excess_cost, load_agent
from agents.baselines.model_based import held_optimum
from agents.evaluation import evaluate
from agents.learning.linear_agent import LinearAgent
from tddp_gym import TddpError, theory
from tddp_gym.envs.metal_cutting import MetalCuttingNonlinearEnv
from tddp_gym.envs.mixed_traffic import MixedTrafficNonlinearEnv
from tddp_gym.envs.vector import make_vector
from tddp_gym.errors import LearningError
from tddp_scripts.studies.adaptive import solve_adaptively

MILLING, PENDULUM, MACKEY_GLASS = OPEN = [f"tddp/{name}-v0" for name in ("Milling", "PendulumSwingUp", "MackeyGlass")]


def milling(time, x, delayed, u):
    omega, angle = 2 * np.pi * 922, (2 * np.pi * 20_000 / 60 * time) % np.pi
    h = np.sin(angle) * (6e8 * np.cos(angle) + 2e8 * np.sin(angle)) * (angle >= np.arccos(2 * 0.1 - 1))
    force = 1e6 * u[0] - 0.01 * h * (x[0] - delayed[0][0])
    return np.array([x[1], force / 0.03993 - 2 * 0.011 * omega * x[1] - omega**2 * x[0]])


def test_milling_matches_an_adaptive_solver():
    env, inputs = gym.make(MILLING), np.random.default_rng(0).uniform(-5, 5, (45, 1))

    def micrometres(theta):
        return 10 * np.array([np.sin(6000 * theta), 6000 * np.cos(6000 * theta)])

    states, _ = play(env, inputs, options={"history": lambda theta: 1e-6 * micrometres(theta)})
    truth, _ = solve_adaptively(milling, [0.0015], env.unwrapped.task, micrometres, inputs, 1e-10)
    assert relative(1e6 * states[:, 0], truth[:, 0]) < 1e-5


def test_mackey_glass_matches_an_adaptive_solver_and_its_published_roots():
    env, inputs = gym.make(MACKEY_GLASS), np.random.default_rng(0).uniform(-0.01, 0.01, (60, 1))

    def rate(_, x, delayed, u):
        return 0.2 * (1 + delayed[0]) / (1 + (1 + delayed[0]) ** 10) - 0.1 * (1 + x) + u

    def history(theta):
        return np.array([0.3 * np.sin(0.2 * theta)])

    truth, _ = solve_adaptively(rate, [17], env.unwrapped.task, history, inputs)
    assert relative(play(env, inputs, options={"history": history})[0], truth) < 1e-8
    assert theory.characteristic_roots(env.unwrapped.system, count=1)[0].real == pytest.approx(0.041291, abs=1e-6)
    fast = gym.make(MACKEY_GLASS, beta=2, gamma=1, tau=0.470820, dt=0.05).unwrapped.system
    assert theory.characteristic_roots(fast, count=1)[0].real == pytest.approx(0, abs=1e-5)


def test_mackey_glass_starts_on_its_own_motion():
    env = gym.make(MACKEY_GLASS)
    levels = 1 + np.append(env.reset(seed=0)[0], [env.step(np.zeros(1))[0][-1] for _ in range(5)])
    # A history from elsewhere would leave a corner at the start.
    assert np.abs(np.diff(levels, 3)).max() < 0.02
    assert 0.4 < levels.min() < levels.max() < 1.35


def test_the_pendulum_is_that_of_gymnasium_with_a_late_motor():
    def rate(time, x):
        return [x[1], 15 * np.sin(x[0]) + 3 * 1.5 * (time > 0.2)]

    truth = solve_ivp(rate, (0, 2), [2, 0.5], "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    assert play(gym.make(PENDULUM), np.full(40, 1.5), options={"history": [2, 0.5]})[0][-1] == pytest.approx(
        truth, abs=1e-7
    )


@pytest.mark.parametrize(("rpm", "depth"), [(10_000, 4.10e-3), (20_000, 2.30e-3)])
def test_milling_loses_stability_at_the_published_depths(rpm, depth):
    def multiplier(depth):
        env = gym.make(MILLING, rpm=rpm, depth=depth, immersion=0.05, dt=7.5e-5).unwrapped
        return np.abs(
            np.linalg.eigvals(np.linalg.multi_dot([step[:, :-1] for step in env.sampled_steps()[0][::-1]]))
        ).max()

    assert multiplier(0.985 * depth) < 1 < multiplier(1.015 * depth)


def best_sequence(env_id, seed, first, **keywords):
    """The least cost that L-BFGS finds on the simulator itself, from the actions `first`, by differences."""
    envs = gym.make_vec(env_id, len(first) + 1, **keywords)
    nudges = 1e-6 * np.eye(len(first) + 1, len(first), -1)

    def cost(actions):
        envs.reset(seed=[seed] * envs.num_envs)
        here, *near = -sum(envs.step(column)[1] for column in (actions + nudges).T)
        return np.log(here), (np.array(near) / here - 1) / 1e-6

    return np.exp(minimize(cost, first, jac=True, bounds=[(-1, 1 - 1e-6)] * len(first), options={"maxfun": 120}).fun)


def reference_run(env_id, seed, **keywords):
    env, actions = gym.make(env_id, **keywords), []
    agent = OptimalAgent(env)
    return episode_cost(env, lambda seen: actions.append(agent.predict(seen)[0]) or actions[-1], seed=seed), np.ravel(
        actions
    )


def test_the_periodic_lqr_is_the_best_input_sequence():
    """With R this small the motion is gone within the episode, and the cost is convex."""
    keywords = {"episode_duration": 0.006, "R": 0.003, "max_input": 100}
    cost, actions = reference_run(MILLING, 0, **keywords)
    assert best_sequence(MILLING, 0, 0 * actions, **keywords) > cost * (1 - 1e-4)
    assert best_sequence(MILLING, 0, actions, **keywords) == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize("seed", [0, 1])
def test_no_search_on_the_simulator_beats_the_mackey_glass_plan(seed):
    cost, actions = reference_run(MACKEY_GLASS, seed, episode_duration=80)
    found = [best_sequence(MACKEY_GLASS, seed, first, episode_duration=80) for first in (actions, 0 * actions)]
    assert min(found) == pytest.approx(cost, rel=2e-3)


def test_the_swing_up_plan_is_a_little_better_than_the_grid_alone():
    env = gym.make(PENDULUM).unwrapped
    grid = env.sampled().grid_policy(200)

    class OnTheGrid:
        def predict(self, observations, deterministic=True):
            return grid(env.predicted(observations)) / 2, None

    assert 0 < excess_cost(OnTheGrid(), PENDULUM, 20) < 0.1
    assert evaluate(OptimalAgent(env), PENDULUM, 20).profile[-1] < 1e-6


@pytest.mark.parametrize("env_id", OPEN)
def test_the_linearised_optimum_is_far_off(env_id):
    agent = LinearAgent(env_id)
    agent.use(held_optimum(gym.make(env_id).unwrapped.system, agent.task)[1])
    assert excess_cost(agent, env_id, 20) > 0.5


@pytest.mark.parametrize("env_id", [PENDULUM, MACKEY_GLASS])
@pytest.mark.parametrize("seed", [0, 18, 26])
def test_adp_refuses_a_nonlinear_plant_and_names_the_agent_for_it(env_id, seed):
    with pytest.raises(LearningError, match=r"nonlinear, change with time.*PlanningAgent"):
        ADPAgent(env_id, seed=seed).learn()


def test_a_reference_is_saved_and_serves_either_id_but_has_no_taps(tmp_path):
    agent = load_agent(OptimalAgent("tddp-rl/Milling-v0").save(tmp_path / "best"))
    assert excess_cost(agent, MILLING, 5) == pytest.approx(0, abs=1e-6)
    with pytest.raises(TddpError, match="no taps"):
        agent.export_taps(tmp_path / "taps.csv")


@pytest.mark.parametrize(
    ("parent", "keywords"),
    [(MetalCuttingNonlinearEnv, {}), (MixedTrafficNonlinearEnv, {"n_drivers": 2, "lead_speed": [[0, 0], [1, 9]]})],
)
def test_a_subclass_that_writes_its_own_term_is_simulated_with_it(parent, keywords):
    class Same(parent):
        def nonlinear_term(self, states, external):
            return super().nonlinear_term(states, external)

    class Linear(parent):
        def nonlinear_term(self, states, external):
            return 0.0

    narrow, same, linear = (play(kind(**keywords), np.full(60, 3), seed=0)[0] for kind in (parent, Same, Linear))
    assert relative(same, narrow) < 1e-8
    assert relative(linear, narrow) > 1e-3
    batches = [make_vector(kind, 3, variation=0.2, **keywords) for kind in (parent, Same)]
    for envs in batches:
        envs.reset(seed=0)
    assert relative(*([envs.step(np.ones((3, 1)))[0] for _ in range(40)] for envs in batches)) < 1e-8
