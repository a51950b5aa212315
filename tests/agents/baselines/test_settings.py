"""Settings mean what they mean to rl-zoo3, or are refused."""

import json
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
import yaml
from stable_baselines3.common.sb2_compat.rmsprop_tf_like import RMSpropTFLike
from support import CUTTING, SAMPLES, TRAFFIC

from agents import excess_cost, load_agent
from agents.baselines.deep_rl import SB3Agent
from agents.baselines.settings import SHIPPED, read_settings, shipped_settings
from agents.baselines.zoo import ZooEntry, as_python
from agents.env_spec import EnvSpec
from tddp_gym import TddpError

OBSERVATION = 10 * np.sin(np.arange(54) / 5)


@pytest.fixture
def build(tmp_path):
    def from_text(algorithm, *lines, env=CUTTING):
        (tmp_path / "zoo.yml").write_text("default:\n" + "".join(f"  {line}\n" for line in lines))
        return SB3Agent(algorithm, env, seed=0, settings=read_settings(tmp_path / "zoo.yml", env))

    return from_text


def test_values_that_yaml_reads_as_text(tmp_path):
    (tmp_path / "ppo.yml").write_text("default: {learning_rate: 1e-3, n_envs: '4', ent_coef: auto_1, use_sde: 'False'}")
    expected = {"learning_rate": 1e-3, "n_envs": 4, "ent_coef": "auto_1", "use_sde": False}
    assert read_settings(tmp_path / "ppo.yml", CUTTING) == expected


def test_python_text_and_schedules(build, tmp_path):
    agent = build(
        "ppo",
        "clip_range: lin_0.3",
        "learning_rate: lin_1e-3",
        'policy_kwargs: "dict(log_std_init=-2,',
        '                     activation_fn=nn.GELU, net_arch=dict(pi=[8], vf=[4, 4]))"',
    )
    model = agent.model
    assert (model.clip_range(0.5), model.lr_schedule(0.25), model.policy.log_std.item()) == (0.15, 2.5e-4, -2)
    assert (model.policy.activation_fn, model.policy.net_arch) == (torch.nn.GELU, {"pi": [8], "vf": [4, 4]})
    assert load_agent(agent.save(tmp_path / "agent")).predict(OBSERVATION)[0] == agent.predict(OBSERVATION)[0]


def test_a_rollout_past_the_budget_does_not_learn_backwards(build):
    model = build("ppo", "learning_rate: lin_1e-2", "n_steps: 64").learn(40).model
    assert model.policy.optimizer.param_groups[0]["lr"] == 0


def test_an_optimiser_by_name(build):
    agent = build("a2c", 'policy_kwargs: "dict(optimizer_class=RMSpropTFLike, optimizer_kwargs=dict(eps=1e-3))"')
    assert (type(agent.model.policy.optimizer), agent.model.policy.optimizer.defaults["eps"]) == (RMSpropTFLike, 1e-3)


def test_training_after_each_episode(build):
    lines = "train_freq: [1, episode]", "buffer_size: 1e3", "env_kwargs: {episode_duration: 1.5}"
    assert build("td3", *lines).learn(1).num_timesteps == 30


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("gamma: 0.9", (False, False, 10, 0.9)),
        ("normalize: true", (True, True, 10, 0.99)),
        ("normalize: {}", (True, True, 10, 0.99)),
        ("normalize: {norm_reward: false, clip_obs: 0.5, gamma: 0.8}", (True, False, 0.5, 0.8)),
        ('normalize: "dict(norm_obs=True, norm_reward=False)"', (True, False, 10, 0.99)),
        ("normalize: \"{'norm_obs': False, 'norm_reward': True}\"", (False, True, 10, 0.99)),
    ],
)
def test_normalize_also_after_loading(build, line, expected, tmp_path):
    agent = build("a2c", line).learn(5)
    loaded = load_agent(agent.save(tmp_path / "agent"))
    for found in (agent.normalizer, loaded.normalizer):
        assert (found.norm_obs, found.norm_reward, found.clip_obs, found.gamma) == expected
    assert loaded.predict(OBSERVATION)[0] == agent.predict(OBSERVATION)[0]


@pytest.mark.parametrize("normalize", [{}, {"normalize": {"norm_obs": False, "clip_obs": 0.1}}, {"normalize": "no"}])
def test_agents_of_the_first_release_stay_normalised_whatever_their_settings_said(normalize, tmp_path):
    sample = SAMPLES / "agent-v1-sac.zip"
    with zipfile.ZipFile(sample) as old, zipfile.ZipFile(tmp_path / "agent.zip", "w") as new:
        header = json.loads(old.read("agent.json"))
        del header["settings"]["normalize"]
        header["settings"] |= normalize
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "agent.json" else old.read(name))
    loaded = load_agent(tmp_path / "agent.zip")
    for agent in (loaded, load_agent(loaded.save(tmp_path / "again"))):
        assert agent.predict(OBSERVATION)[0] == load_agent(sample).predict(OBSERVATION)[0]


def test_a_class_that_was_given_in_python_is_saved_by_name(tmp_path):
    agent = SB3Agent("a2c", CUTTING, settings={"policy_kwargs": {"activation_fn": torch.nn.ELU}})
    assert load_agent(agent.save(tmp_path / "agent")).model.policy.activation_fn is torch.nn.ELU
    with pytest.raises(TddpError, match="Cannot save the setting"):
        SB3Agent("a2c", CUTTING, settings={"learning_rate": lambda _: 1e-3}).save(tmp_path / "agent")


def test_written_text_means_the_same_to_python():
    keywords = {"net_arch": {"pi": [], "qf": [8]}, "activation_fn": "nn.SiLU", "optimizer_kwargs": {"eps": 1e-5}}
    text = as_python(keywords)
    assert eval(text, {"nn": torch.nn}) == {**keywords, "activation_fn": torch.nn.SiLU}
    assert ZooEntry.parse({"policy_kwargs": text}).model_keywords == {"policy_kwargs": keywords}


def test_units_in_env_kwargs_hold_for_the_score_too(build):
    name, units = "tddp-rl/MetalCutting-v1", {"states": 90, "input": 20}
    agent = build("td3", f"env_kwargs: {{units: {units}}}", env=name)
    expected = excess_cost(lambda seen: agent.predict(seen)[0], EnvSpec(name, {"units": units}), 2)
    assert excess_cost(agent, CUTTING, 2) == pytest.approx(expected, rel=1e-3)


def test_recurrent_ppo_is_saved_with_its_memory(tmp_path):
    agent = SB3Agent("ppo_lstm", "tddp-rl/MetalCutting-v1", seed=0)
    loaded = load_agent(agent.save(tmp_path / "agent"))
    first, state = loaded.predict(OBSERVATION)
    assert first == agent.predict(OBSERVATION)[0]
    assert first != loaded.predict(OBSERVATION, state)[0]


def test_env_kwargs_reach_an_env_of_anothers(build):
    agent = build("a2c", "env_kwargs: {g: 3.0}", env="Pendulum-v1")
    assert agent.model.get_env().get_attr("g") == [3.0]
    assert "env_kwargs" not in shipped_settings("sac", "MountainCarContinuous-v0")
    with pytest.raises(TddpError, match="gravity"):
        build("a2c", "env_kwargs: {gravity: 3.0}", env="Pendulum-v1")


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3", "ars"])
def test_both_ids_of_a_plant_share_their_settings(algorithm):
    scaled = read_settings(SHIPPED / f"{algorithm}.yml", TRAFFIC.replace("tddp/", "tddp-rl/"))
    assert scaled == shipped_settings(algorithm, TRAFFIC)
    assert (scaled == shipped_settings(algorithm, CUTTING)) == (algorithm == "td3")


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.yml")), ids=lambda path: path.stem)
def test_under_the_zoos_lookup_every_id_has_episodes_that_outlast_its_delays(path):
    """The zoo takes the id's entry, or else `default`."""
    entries = yaml.safe_load(path.read_text())
    for name in (name for name in gym.registry if name.startswith("tddp")):
        entry = entries.get(name, entries["default"])
        assert {"policy", "n_timesteps"} <= entry.keys()
        if keywords := entry.get("env_kwargs"):
            task = gym.make(EnvSpec(name).physical().name).unwrapped.task
            steps = keywords.get("max_episode_steps") or keywords.get("episode_duration", np.inf) / task.dt
            assert steps >= 20 + task.inputs_in_flight


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("gama: 0.9", "gama"),
        ("env_kwargs: {episode_duraton: 1}", "episode_duraton"),
        ("env_kwargs: {window: 0}", "change the observation"),
        ("normalize: {norm_rewards: false}", "norm_rewards"),
        ("normalize: {norm_obs: never}", "true, false or a number"),
        ("normalize: maybe", "Cannot read normalize"),
        ("learning_rate: cos_1e-3", "lin_3e-4"),
        ("noise_type: pink", "noise_type"),
        ("n_envs: 0", "n_envs"),
        ("{n_envs: 2, train_freq: [1, episode]}", "needs n_envs: 1"),
        ("frame_stack: 4", "already a window"),
        ("env_wrapper: some.Wrapper", "names code"),
        ("policy_kwargs: dict(net_arch=[8]", "Cannot read policy_kwargs"),
        ("policy_kwargs: dict(share_features_extractor=false)", "false is not a literal"),
        ("policy_kwargs: dict(net_arch=print(1))", r"print\(1\) is not a literal"),
        ("policy_kwargs: dict(activation_fn=th.load)", "Unknown activation_fn"),
        ("policy_kwargs: [8]", "must be a mapping"),
        ("{}", "no settings"),
    ],
)
def test_bad_settings_are_named(build, line, cause):
    with pytest.raises(TddpError, match=cause):
        build("td3", line)
