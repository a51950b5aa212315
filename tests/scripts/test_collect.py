"""Minari data sets from `tddp collect`, read back by Minari itself."""

import gymnasium as gym
import minari
import numpy as np
import pytest

from agents import ADPAgent, OptimalAgent
from agents.evaluation import EVALUATION_SEED
from tddp_gym import TddpError
from tddp_scripts.collect import collect

TRAINING = "tddp-rl/MetalCutting-v1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


def returns(dataset):
    return np.array([episode.rewards.sum() for episode in dataset.iterate_episodes()])


def test_one_command_makes_three_levels_with_the_optimum_as_their_reference():
    collect(TRAINING, steps=3_000, minari="cutting")
    random, medium, expert = (minari.load_dataset(f"cutting/{level}-v0") for level in ("random", "medium", "expert"))
    assert returns(medium).mean() / returns(expert).mean() == pytest.approx(2, rel=0.25)
    assert returns(random).mean() < 4 * returns(medium).mean()

    env, total = expert.recover_environment(), 0.0
    optimum = OptimalAgent(env)
    for seed in range(EVALUATION_SEED, EVALUATION_SEED + 100):
        observation, truncated = env.reset(seed=seed)[0], False
        while not truncated:
            observation, reward, _, truncated, _ = env.step(optimum.predict(observation)[0])
            total += reward
    for dataset in (random, medium, expert):
        assert dataset.total_steps == 3_000
        assert minari.get_normalized_score(dataset, total / 100) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("env", "settings"), [("CartPole-v1", ("action_lag=[0.5, 0.5]",)), ("Pendulum-v1", ())])
def test_the_recovered_env_replays_each_episode_of_any_env(env, settings):
    collect(env, steps=250, set=settings, minari="any", agents=("random",))
    dataset = minari.load_dataset("any/random-v0")
    again = dataset.recover_environment()
    assert dataset.total_steps == 250
    for seed, episode in enumerate(dataset.iterate_episodes()):
        seen = [again.reset(seed=seed)[0], *(again.step(action)[0] for action in episode.actions)]
        assert np.array_equal(seen, episode.observations)
        assert episode.terminations[-1] or episode.truncations[-1]


def test_a_saved_agent_acts_in_the_units_of_the_recorded_id(tmp_path):
    ADPAgent(gym.make(TRAINING), seed=0).learn(1_000).save(tmp_path / "my agent.zip")
    collect(TRAINING, steps=120, minari="own", agents=(str(tmp_path / "my agent.zip"), "expert"))
    ours, best = (returns(minari.load_dataset(f"own/{name}-v0")) for name in ("my-agent", "expert"))
    assert ours == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"minari": "kept", "agents": ("nothing", "random")}, "exists"),
        ({"minari": "../up", "agents": ("random",)}, "no Minari id"),
        ({"minari": "new"}, "no known optimum"),
        ({"minari": "new", "agents": ("random", "random")}, "share a data set"),
        ({"agents": ("random",)}, "goes with --minari"),
    ],
)
def test_a_refusal_writes_nothing(keywords, cause):
    collect("Pendulum-v1", steps=5, minari="kept", agents=("random",))
    with pytest.raises(TddpError, match=cause):
        collect("Pendulum-v1", steps=5, **keywords)
    assert list(minari.list_local_datasets()) == ["kept/random-v0"]
