import json
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from support import CUTTING, TRAFFIC

import agents
from agents import ADPAgent, load_agent
from tddp_gym import TddpError

COARSE = {"dt": 0.1}


@pytest.fixture(scope="module")
def agent():
    return ADPAgent(gym.make(CUTTING, window=1.6), seed=0, delay="estimate").learn(1_000)


@pytest.mark.parametrize("name", [name for name in agents.__all__ if name.endswith("Agent")])
def test_every_linear_agent_comes_back(name, tmp_path):
    kind = getattr(agents, name)
    saved = kind(gym.make(CUTTING, **COARSE), **({"seed": 0} if hasattr(kind, "from_data") else {})).learn(1_500)
    loaded = load_agent(saved.save(tmp_path / "new" / "agent.v1"))
    assert (type(loaded), loaded.task, loaded.env_spec) == (kind, saved.task, saved.env_spec)
    assert np.array_equal(loaded.taps, saved.taps)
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
