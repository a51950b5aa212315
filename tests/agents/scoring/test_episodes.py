"""A score is right or refused, whatever wraps the plant."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from support import CUTTING, TRAFFIC_NONLINEAR, episode_cost

from agents import OptimalAgent, excess_cost, load_agent
from agents.baselines.vec_env import SB3VecEnv
from agents.env_spec import EnvSpec
from agents.evaluation import evaluate, optimal_score
from tddp_gym import TddpError
from tddp_gym.envs.linear_delay import LinearDelayEnv

SHORT = {"episode_duration": 1.55}


def nothing(observations):
    return np.zeros((len(observations), 1))


class Terminating(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, _ = self.env.step(action)
        return observation, reward, True, truncated, {"diverged": True}


class Monitor(gym.RewardWrapper):
    """Despite its name and its parent, it delays the actions, by a lag that each reset draws from its own generator."""

    def __init__(self, env):
        super().__init__(env)
        self.random, self.plant = np.random.default_rng(0), env.unwrapped

    def reset(self, **arguments):
        self.queue = [np.zeros(1)] * self.random.integers(6)
        return self.env.reset(**arguments)

    def step(self, action):
        self.queue.append(action * (self.plant.elapsed_steps % 2))
        return self.env.step(self.queue.pop(0))


class Tiring(gym.ActionWrapper):
    """It leaves the first episodes alone."""

    steps = 0

    def action(self, action):
        self.steps += 1
        return action * (self.steps < 40)


def frozen(env):
    env = wrappers.NormalizeObservation(env)
    env.reset(seed=0)
    env.update_running_mean = False
    return env


# Each takes an env. Those that only end episodes early are left out of the run by hand.
ENDING = [lambda env: wrappers.TimeLimit(env, 7), wrappers.Autoreset]
ACTING = [
    lambda env: wrappers.RepeatAction(env, 2),
    lambda env: wrappers.MaxAndSkipObservation(env, 3),
    lambda env: wrappers.DelayObservation(env, 2),
    lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 2)),
    lambda env: wrappers.DtypeObservation(env, np.float32),
    lambda env: wrappers.TransformObservation(env, np.negative, None),
    lambda env: wrappers.TransformAction(env, np.sin, None),
    lambda env: wrappers.RescaleAction(wrappers.TransformAction(env, np.tanh, env.unwrapped.action_space), -3, 3),
    lambda env: wrappers.TransformReward(env, np.cos),
    lambda env: wrappers.ClipReward(env, -0.01, 0),
    lambda env: wrappers.RecordEpisodeStatistics(env, stats_key=f"episode{id(env)}"),
    wrappers.ClipAction,
    wrappers.NormalizeReward,
    frozen,
    *[wrappers.NormalizeObservation, lambda env: wrappers.StickyAction(env, 0.5), Monitor, Tiring] * 2,
]


class Recording(gym.Wrapper):
    """Notes each episode's physical costs."""

    def __init__(self, env):
        super().__init__(env)
        self.costs = []

    def reset(self, **arguments):
        self.costs.append([])
        return self.env.reset(**arguments)

    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        self.costs[-1].append(self.unwrapped.latest_cost)
        return observation, reward, False, truncated, info


def policy(observations):
    return 1.5 * np.sin(observations[..., -1:].astype(float))


@pytest.mark.filterwarnings("ignore:.*precision lowered")
@pytest.mark.parametrize("seed", range(40))
def test_any_stack_of_wrappers_scores_what_the_users_own_loop_costs(seed):
    random = np.random.default_rng(seed)
    name = random.choice(["tddp/{}-v0", "tddp-rl/{}-v0", "tddp-rl/{}-v1"]).format("MetalCutting")
    stack = random.choice(ENDING + ACTING, random.integers(1, 5))
    keywords = {**SHORT, "process_noise": 1.0}
    scored, by_hand = gym.make(name, **keywords), (recording := Recording(gym.make(name, **keywords)))
    for wrap in stack:
        scored, by_hand = wrap(scored), by_hand if wrap in ENDING else wrap(by_hand)
    for episode in range(3):
        observation, ended = by_hand.reset(seed=seed + episode)[0], False
        while not ended:
            observation, _, _, ended, _ = by_hand.step(policy(observation.astype(by_hand.observation_space.dtype)))
    # Scoring twice shows that the user's wrappers are left as they were.
    for _ in range(2):
        assert evaluate(policy, scored, 3, seed).costs == pytest.approx(np.sum(recording.costs[-3:], 1), rel=1e-5)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.vector.NormalizeObservation,
        lambda envs: wrappers.vector.ClipAction(wrappers.vector.RecordEpisodeStatistics(envs)),
        lambda envs: wrappers.vector.TransformAction(wrappers.vector.NormalizeObservation(envs), np.sin),
    ],
)
def test_vector_wrappers_score_what_the_users_own_loop_costs(wrap, mode):
    inner = {"wrappers": [Monitor]} if mode == "sync" else {}
    scored, by_hand = (wrap(gym.make_vec(CUTTING, 2, mode, **SHORT, **inner)) for _ in range(2))
    costs = []
    for seed in (0, 2, 4):
        observations, total = by_hand.reset(seed=seed)[0], 0.0
        for _ in range(31):
            observations, rewards, *_ = by_hand.step(policy(observations))
            total -= rewards
        costs += total.tolist()
    assert evaluate(policy, scored, 5, 0).costs == pytest.approx(costs[:5], rel=1e-5)


def test_sb3_trains_over_gymnasiums_vector_normalisation():
    envs = wrappers.vector.NormalizeObservation(gym.make_vec("tddp-rl/StickBalancing-v1", 3))
    adapter, steps = SB3VecEnv(envs), 150
    adapter.seed(0)
    adapter.reset()
    ends = np.array([adapter.step(np.float32([[1], [0], [-0.2]]))[2] for _ in range(steps)])
    assert (ends.sum(1) == 1).any()
    assert envs.obs_rms.count == pytest.approx(3 * (steps + 1), abs=0.01)


def test_sensor_noise_can_be_switched_on_and_leaves_the_reference_its_true_state():
    keywords = {"episode_duration": 5, "process_noise": 3}
    noisy, agent = gym.make(CUTTING, observation_noise=8, **keywords), OptimalAgent(CUTTING)
    by_hand = [episode_cost(noisy, lambda seen: agent.predict(seen)[0], seed=seed) for seed in range(4)]
    assert evaluate(agent, noisy, 4, 0, sensor_noise=True).costs == pytest.approx(by_hand)
    assert excess_cost(agent, noisy, 4) == 0
    assert excess_cost(agent, noisy, 4, sensor_noise=True) > 0.01
    # Slight noise changes next to nothing, so the reference has met the same disturbances.
    slight = gym.make(CUTTING, observation_noise=1e-4, **keywords)
    assert excess_cost(agent, slight, 4, sensor_noise=True) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda name: gym.make(name, max_episode_steps=9),
        lambda name: gym.make_vec(name, 2, max_episode_steps=9),
        lambda name: Terminating(gym.make(name)),
        lambda name: wrappers.StickyAction(gym.make(name), 0.5),
        lambda name: wrappers.TimeAwareObservation(gym.make(name, max_episode_steps=9)),
    ],
)
@pytest.mark.parametrize("name", ["tddp/WindTunnel-v0", "tddp-rl/WindTunnel-v1"])
def test_neither_an_early_end_nor_a_wrappers_dice_change_the_episodes(name, make):
    assert excess_cost(nothing, make(name), 2) == pytest.approx(excess_cost(nothing, "tddp/WindTunnel-v0", 2))


@pytest.mark.parametrize(("name", "duration"), [("tddp/Heater-v0", 60), (CUTTING, 2)])
def test_a_short_window_changes_neither_the_episodes_nor_the_reference(name, duration):
    whole, blind = (gym.make(name, episode_duration=duration, **window) for window in ({}, {"window": 0}))
    expected = excess_cost(nothing, whole, 3)
    for env in (blind, wrappers.RepeatAction(blind, 2)):
        assert excess_cost(nothing, env, 3) == pytest.approx(expected)


class Meddling(gym.Wrapper):
    def __init__(self, env, at_reset=None, at_step=None):
        super().__init__(env)
        self.at_reset, self.at_step = at_reset, at_step

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options=self.at_reset(self.env) if self.at_reset else None)

    def step(self, action):
        return self.at_step(self.env, action) if self.at_step else self.env.step(action)


@pytest.mark.parametrize(
    ("meddling", "cause"),
    [
        ({"at_reset": lambda env: {"history": [0, 0]}}, "changes the plant or its start"),
        ({"at_reset": lambda env: setattr(env.unwrapped, "Q", 0.1)}, "changes the plant or its start"),
        ({"at_step": lambda env, action: (env.step(action), env.reset())[0]}, "starts the plant again"),
        ({"at_step": lambda env, action: (env.step(action), env.unwrapped.reset())[0]}, "unwrapped"),
        ({"at_step": lambda env, action: env.unwrapped.step(action)}, "without the plant"),
    ],
)
def test_a_wrapper_that_makes_other_episodes_is_refused(meddling, cause):
    with pytest.raises(TddpError, match=cause):
        excess_cost(nothing, Meddling(gym.make(CUTTING), **meddling), 2)


class Failing(gym.Env):
    """Not built on ours, and it terminates under a large input."""

    def __init__(self):
        self.inner = inner = LinearDelayEnv(episode_duration=1)
        self.task, self.system = inner.task, inner.system
        self.observation_space, self.action_space = inner.observation_space, inner.action_space

    def reset(self, *, seed=None, options=None):
        return self.inner.reset(seed=seed)

    def step(self, action):
        observation, reward, _, truncated, info = self.inner.step(0 * action if action[0] > 0.5 else action)
        return observation, reward, action[0] > 0.5, truncated, info


def test_failing_early_does_not_pay_on_a_foreign_env():
    assert 0 < excess_cost(nothing, Failing(), 2) < np.inf
    assert excess_cost(lambda seen: nothing(seen) + 1, Failing(), 2) == np.inf


def test_no_excess_is_given_over_a_reference_that_diverges():
    env = LinearDelayEnv(system={"A": 5.0, "B": 1.0}, max_input=1e-3)
    with pytest.raises(TddpError, match="reference"):
        excess_cost(nothing, env, 2)


def test_the_traffic_reference_commands_no_more_than_the_car_can_do(tmp_path):
    env = EnvSpec(TRAFFIC_NONLINEAR, {"episode_duration": 5})
    agent = load_agent(OptimalAgent(env.make()).save(tmp_path / "agent"))
    unclipped = evaluate(lambda seen: -seen @ agent.taps.T / 5, env, 20)
    clipped = evaluate(lambda seen: np.minimum(-seen @ agent.taps.T, 2) / 5, env, 20)
    assert clipped.excess_over(unclipped) < -0.005
    assert evaluate(agent, env, 20).costs == pytest.approx(clipped.costs)
    assert optimal_score(env, 20).costs == pytest.approx(clipped.costs)
