import gymnasium as gym
import minari
import numpy as np
import pytest
from minari.data_collector import EpisodeBuffer
from support import CUTTING, cutting_log, excess_on_own_histories, linear_env

from agents import ADPAgent, IdentifiedLQRAgent, excess_cost
from agents.common.interface.env_link import link_to
from agents.data import load_data, read_log
from agents.learning.exploration import collect
from agents.logs.readers.arrays import write_npz
from agents.logs.readers.logs import write_log
from tddp_gym import TddpError

POSED = {"delay": 1.3, "Q": [100, 100], "R": 1}
LOG = cutting_log()


@pytest.mark.parametrize("kind", [ADPAgent, IdentifiedLQRAgent])
@pytest.mark.parametrize("delay", [1.3, "estimate"])
def test_one_log_is_enough_for_the_plants_own_histories(kind, delay):
    agent = kind.from_data(LOG[:, 1:3], LOG[:, 3], dt=0.05, window=1.3 + (delay != 1.3), **{**POSED, "delay": delay})
    assert agent.delay == 1.3
    if delay == 1.3:
        assert excess_on_own_histories(agent) < 1e-4


def test_what_one_log_leaves_open_is_said_and_kept_small():
    agent = ADPAgent.from_data(LOG[:, 1:3], LOG[:, 3], dt=0.05, max_input=250, **POSED)
    assert "did not excite every history" in str(agent.report)
    assert excess_cost(agent, CUTTING, 20) < 0.15


def test_arrays_and_plain_npz_files_agree(tmp_path):
    halves = LOG.reshape(2, -1, 4)
    np.savez(tmp_path / "log.npz", states=LOG[:, 1:3], inputs=LOG[:, 3], dt=0.05, episode=np.arange(1500) // 750)
    stacked = ADPAgent.from_data(halves[..., 1:3], halves[..., 3:], dt=0.05, **POSED)
    listed = ADPAgent.from_data(list(halves[..., 1:3]), list(halves[:, :-1, 3:]), dt=0.05, **POSED)
    assert np.array_equal(stacked.taps, listed.taps)
    assert np.array_equal(stacked.taps, ADPAgent.from_data(tmp_path / "log.npz", **POSED).taps)


def test_collected_data_survive_both_formats(tmp_path):
    data = collect(link_to(linear_env(-1, 0.5, 1, 0.3, 0.12, window=0.8)), 300, 0)
    write_npz(tmp_path / "data.npz", data)
    write_log(tmp_path / "data.csv", data)
    assert load_data(tmp_path / "data.npz").task == data.task
    for copy in (load_data(tmp_path / "data.npz"), read_log(tmp_path / "data.csv", "x1", "u1")):
        for ours, theirs in zip(copy.episodes, data.episodes, strict=True):
            assert ours.lead_in == theirs.lead_in == 16
            assert np.array_equal(np.hstack([ours.states, ours.inputs]), np.hstack([theirs.states, theirs.inputs]))


@pytest.mark.filterwarnings("ignore::UserWarning:minari")
def test_a_minari_data_set(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env, buffers = gym.make(CUTTING, episode_duration=1.0), []
    for seed, actions in enumerate(np.random.default_rng(0).uniform(-1.2, 1.2, (40, 20, 1)).astype(np.float32)):
        first = env.reset(seed=seed)[0]
        observations, rewards, terminations, truncations, _ = zip(*map(env.step, actions), strict=True)
        fields = {"rewards": list(rewards), "terminations": list(terminations), "truncations": list(truncations)}
        buffers.append(EpisodeBuffer(observations=np.array([first, *observations]), actions=actions, **fields))
    dataset = minari.create_dataset_from_buffers("cutting/random-v0", buffers, env=env)
    for source in (dataset, "cutting/random-v0", tmp_path / "cutting" / "random-v0"):
        assert excess_cost(ADPAgent.from_data(source), CUTTING, 10) < 1e-3
    with pytest.raises(TddpError, match="neither a file nor"):
        load_data("cutting/missing-v0")


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((LOG[:, 1:3], LOG[:-5, 3]), {"dt": 0.05, **POSED}, "a row for each"),
        ((LOG[:, 1:3], LOG[:, 3]), POSED, "needs its `inputs` and `dt`"),
        ((LOG[:, 1:3], LOG[:, 3]), {"dt": 0.05}, "`delay` and `Q` and `R`"),
        ((LOG[:, 1:3], LOG[:, 3]), {"dt": 0.05, **POSED, "delay": "estimate"}, "needs a `window`"),
        ((LOG[:, 1:3] * np.nan, LOG[:, 3]), {"dt": 0.05, **POSED}, "states contains NaN"),
        ((LOG[:50, 1:3], LOG[:50, 3]), {"dt": 0.05, **POSED}, "too short: 23 steps"),
        (("log.csv",), POSED, "read_log"),
    ],
)
def test_bad_data_are_named(arguments, options, cause):
    with pytest.raises(TddpError, match=cause):
        ADPAgent.from_data(*arguments, **options)
