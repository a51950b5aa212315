import json
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from support import CUTTING, SAMPLES, TRAFFIC, linear_env

import agents
from agents import ADPAgent, load_agent
from agents.baselines.vec_env import SB3VecEnv
from agents.loading import saved_env
from tddp_gym import TddpError

COARSE = {"dt": 0.1}


@pytest.fixture(scope="module")
def agent():
    return ADPAgent(gym.make(CUTTING, window=1.6), seed=0, delay="estimate").learn(1_000)


@pytest.mark.parametrize("name", [name for name in agents.__all__ if name.endswith("Agent")])
def test_every_agent_comes_back(name, tmp_path):
    kind = getattr(agents, name)
    saved = kind(gym.make(CUTTING, **COARSE), **({"seed": 0} if hasattr(kind, "from_data") else {})).learn(1_500)
    loaded = load_agent(saved.save(tmp_path / "new" / "agent.v1"))
    assert (type(loaded), loaded.task, loaded.env_spec) == (kind, saved.task, saved.env_spec)
    seen = np.random.default_rng(0).normal(size=(2 * saved.task.observation_size, saved.task.observation_size))
    assert np.array_equal(loaded.predict(seen)[0], saved.predict(seen)[0])
    assert str(getattr(loaded, "report", "")) == str(getattr(saved, "report", ""))


def test_a_loaded_agent_has_everything_and_learns_on(agent, tmp_path):
    loaded = ADPAgent.load(agent.save(tmp_path / "agent"), gym.make(CUTTING, window=1.6))
    assert (loaded.delay, loaded.report, len(loaded.iterates)) == (1.3, agent.report, len(agent.iterates))
    assert np.array_equal(loaded.value.P2(-1, -0.3), agent.value.P2(-1, -0.3))
    assert np.array_equal(loaded.gain.K1(-1), agent.gain.K1(-1))
    assert loaded.learn(200).data.steps == 1_200
    with pytest.raises(TddpError, match="n_states = 2"):
        ADPAgent.load(tmp_path / "agent", TRAFFIC)
    with pytest.raises(TddpError, match="no env"):
        ADPAgent.load(tmp_path / "agent").learn(100)


def first_episode(env):
    """The total reward and the length of the (first copy's) episode of seed 0, under a constant action."""
    env.reset(seed=0)
    total, steps, ended = 0.0, 0, False
    while not ended:
        _, reward, _, truncated, _ = env.step(np.full(env.action_space.shape, 0.01, np.float32))
        total, steps, ended = total + np.ravel(reward)[0], steps + 1, np.ravel(truncated)[0]
    return total, steps


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make(CUTTING, max_episode_steps=50),
        lambda: gym.make_vec(CUTTING, 2, max_episode_steps=50),
        lambda: gym.make_vec(CUTTING, 2, max_episode_steps=50, variation=0.1),
        lambda: gym.make_vec(CUTTING, 2, "sync", {"copy": False}, [gym.wrappers.ClipAction], max_episode_steps=50),
        lambda: gym.make(CUTTING, Q=np.diag([3.0, 4.0]), mass=np.float32(3), episode_duration=1),
        lambda: linear_env(-np.eye(2), np.ones((2, 2)) / 4, [0, 1], 0.3, 0.1, initial_gain=np.ones((1, 2))),
    ],
)
def test_a_saved_agent_rebuilds_its_env(make, tmp_path):
    rebuilt = saved_env(ADPAgent(make()).save(tmp_path / "agent"))
    assert first_episode(rebuilt.make()) == pytest.approx(first_episode(make()))


def test_the_env_is_found_behind_the_sb3_adapter():
    assert ADPAgent(SB3VecEnv(gym.make_vec(CUTTING, 2, mass=3))).env_spec.keywords == {"mass": 3}


def test_a_version_2_agent_keeps_its_log_and_its_env():
    loaded = load_agent(path := SAMPLES / "agent-v2-optimal.zip")
    assert (loaded.tensorboard_log, loaded.verbose) == ("runs", 1)
    assert loaded.taps == pytest.approx(agents.OptimalAgent(saved_env(path).make()).taps, rel=1e-3, abs=1e-6)


def test_a_version_2_learner_keeps_its_margins_tolerance_and_units():
    loaded = load_agent(SAMPLES / "agent-v2-adp.zip")
    assert (loaded.tolerance, loaded.task.units.input, loaded.data.steps) == (0.01, 100, 120)
    assert 1 <= loaded.report.margins.peak_sensitivity < 2
    assert agents.excess_cost(loaded, "tddp/LinearDelay-v0", 10) < 0.01


def test_a_failed_save_leaves_the_old_file(agent, tmp_path, monkeypatch):
    path = agent.save(tmp_path / "agent")
    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        agent.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def from_the_future(members):
    members["agent.json"] = json.dumps({**json.loads(members["agent.json"]), "version": 99})


def with_a_pickle(members):
    members["taps.npy"] = members["taps.npy"].replace(b"'<f8'", b"'|O' ")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:4000]), "truncated"),
        (lambda path: path.write_text("hello"), "not a saved"),
        (lambda path: PPO("MlpPolicy", CUTTING).save(path), "not a tddp-gym agent"),
        (lambda path: agents.OptimalAgent(CUTTING).save(path), "saved by OptimalAgent"),
        (lambda path: rewritten(path, lambda members: members.pop("gain.npy")), "damaged"),
        (lambda path: rewritten(path, from_the_future), "version 99.*Upgrade"),
        (lambda path: rewritten(path, with_a_pickle), "allow_pickle"),
    ],
)
def test_a_bad_file_is_named(agent, tmp_path, damage, cause):
    damage(path := agent.save(tmp_path / "agent"))
    with pytest.raises(TddpError, match=cause):
        ADPAgent.load(path)


@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("agent-v*.zip")), ids=lambda path: path.stem)
def test_no_member_that_was_written_is_optional(sample, tmp_path):
    """Only the logged set points of a file before version 5 leave no trace when they are gone."""
    path, old = tmp_path / "agent.zip", sample.stem < "agent-v5"
    for name in zipfile.ZipFile(sample).namelist():
        if not (old and name == "data/setpoints.npy") and ("policy/" not in name or "actor.mu" in name):
            path.write_bytes(sample.read_bytes())
            rewritten(path, lambda members, name=name: members.pop(name))
            with pytest.raises(TddpError, match=r"damaged|not a tddp-gym agent"):
                agents.load_agent(path)
