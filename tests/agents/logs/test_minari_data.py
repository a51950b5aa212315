"""Data sets that were recorded under wrappers."""

import itertools

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium import wrappers
from minari.data_collector import EpisodeBuffer
from support import CUTTING, relative

from agents import ADPAgent, excess_cost
from agents.data import load_data
from agents.env_spec import EnvSpec
from tddp_gym import TddpError, TddpWarning
from tddp_scripts.harness import datasets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:minari", "ignore:.*precision lowered")
ACTIONS = np.random.default_rng(0).uniform(-0.3, 0.3, (20, 20, 1)).astype(np.float32)
TASK = gym.make(CUTTING).unwrapped.task


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def record(wrap, outer_action=lambda action: action, episodes=2):
        env, buffers = wrap(gym.make(CUTTING, process_noise=0.01)), []
        for seed, actions in enumerate(outer_action(ACTIONS[:episodes])):
            first = env.reset(seed=seed)[0]
            observations, *rest, _ = map(list, zip(*map(env.step, actions), strict=True))
            fields = dict(zip(("rewards", "terminations", "truncations"), rest, strict=True))
            buffers.append(
                EpisodeBuffer(seed=seed, observations=np.array([first, *observations]), actions=actions, **fields)
            )
        spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
        return minari.create_dataset_from_buffers(f"set{len(list(tmp_path.glob('set*')))}-v0", buffers, env, **spaces)

    return record


def table(data):
    return np.vstack([np.hstack([run.states, run.inputs]) for run in data.episodes])


@pytest.mark.parametrize(
    ("wrap", "outer_action"),
    [
        (lambda env: wrappers.RescaleAction(env, -2.0, 2.0), lambda action: 2 * action),
        (lambda env: wrappers.RescaleAction(env, 0.0, 1.0), lambda action: (action + 1) / 2),
        (lambda env: wrappers.ClipAction(wrappers.RescaleAction(env, 0.0, 1.0)), lambda action: (action + 1) / 2),
        (lambda env: wrappers.RescaleObservation(env, -1.0, 1.0), np.copy),
        (lambda env: wrappers.RescaleObservation(env, 0.0, 1.0), np.copy),
        (lambda env: wrappers.RescaleObservation(wrappers.RescaleObservation(env, -1.0, 1.0), -5e11, 5e11), np.copy),
    ],
)
def test_rescaling_is_undone(record, wrap, outer_action):
    plain, rescaled = record(lambda env: env), record(wrap, outer_action)
    with pytest.warns(TddpWarning, match="scaled back"):
        assert relative(table(load_data(rescaled)), table(load_data(plain))) < 1e-5


def test_the_controller_from_rescaled_data_is_the_optimum(record):
    def wrap(env):
        return wrappers.RescaleAction(wrappers.RescaleObservation(env, -1.0, 1.0), -2.0, 2.0)

    dataset = record(wrap, episodes=20)
    with pytest.warns(TddpWarning, match="actions and observations were rescaled"):
        agent = ADPAgent.from_data(dataset)
    assert excess_cost(agent, CUTTING, 10) < 1e-3


def test_harmless_wrappers_pass_in_silence(record):
    wrapped = record(lambda env: wrappers.NormalizeReward(wrappers.ClipAction(wrappers.RecordEpisodeStatistics(env))))
    assert np.array_equal(table(load_data(wrapped)), table(load_data(record(lambda env: env))))


class Halved(gym.ObservationWrapper):
    def observation(self, observation):
        return observation / 2


class Weakened(gym.ActionWrapper):
    def action(self, action):
        return 0.9 * action


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (Halved, r"wrappers \(Halved\)"),
        (Weakened, r"wrappers \(Weakened\)"),
        (lambda env: wrappers.RescaleObservation(env, 1000.0, 1001.0), "digits are lost"),
    ],
)
def test_a_change_that_cannot_be_undone_is_refused(record, wrap, cause):
    dataset = record(wrap)
    with pytest.raises(TddpError, match=cause):
        load_data(dataset)


def test_without_a_spec_the_rewards_give_a_change_of_units_away(record):
    def anonymous(env):
        env.unwrapped.spec = None
        return env.unwrapped

    load_data(record(anonymous), task=TASK)
    halved = record(lambda env: Halved(anonymous(env)))
    with pytest.warns(TddpWarning, match="rewards differ"):
        load_data(halved, task=TASK)


@pytest.mark.parametrize(
    ("env", "steps"),
    [
        (EnvSpec("tddp-rl/StickBalancing-v1"), 1_000),
        (EnvSpec("tddp/StickBalancing-v0"), 4_000),
        (EnvSpec("tddp-rl/Milling-v1"), 4_000),
        (EnvSpec("tddp-rl/MetalCutting-v1", {"action_lag": 2, "dt": 0.13}), 1_000),
        (EnvSpec(CUTTING, {"action_lag": [0.6, 0.4], "sensor_lag": [0.7, 0.3], "dt": 0.13}), 5_000),
    ],
    ids=str,
)
def test_random_recordings_teach_the_optimum_despite_failures_phases_and_lags(record, env, steps):
    runs = list(datasets.episodes(datasets.RandomAgent(env.make().action_space, 0), env, 0, steps))
    datasets.write("random-v0", runs, env, "Random actions", {})
    agent = ADPAgent.from_data("random-v0")
    assert agent.report.status == "good"
    assert excess_cost(agent, env, 10) < (2e-3 if agent.task.action_memory else 1e-4)


@pytest.mark.parametrize("name", ["tddp-rl/StickBalancing-v1", "tddp-rl/Milling-v1"])
def test_what_adp_learns_from_an_env_it_learns_from_the_recording_of_that_run(record, name):
    class Reseeded(minari.DataCollector):
        # Minari would seed each episode at random.
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=next(seeds))

    env, seeds = Reseeded(gym.make(name)), itertools.count()
    live = ADPAgent(env, seed=0).learn(4_000)
    assert live.report.status == "good"
    recorded = ADPAgent.from_data(env.create_dataset("run-v0"))
    assert max(excess_cost(agent, name, 10) for agent in (live, recorded)) < 1e-4


@pytest.mark.parametrize("name", ["tddp-rl/StickBalancing-v1", "tddp-rl/Milling-v1"])
@pytest.mark.parametrize("copies", [None, 2])
def test_a_clipped_last_observation_is_no_state_while_learning_either(name, copies):
    agent = ADPAgent(gym.make(name) if copies is None else gym.make_vec(name, copies), seed=0).learn(4_000)
    assert agent.report.status == "good"
    assert excess_cost(agent, name, 10) < 1e-4
