"""Files that a release stored open whole."""

import json

import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING, SAMPLES

from agents import ADPAgent, excess_cost, load_agent
from agents.baselines.deep_rl import SB3Agent
from agents.data import load_data
from agents.env_spec import EnvSpec
from tddp_scripts.harness.report import write_report
from tddp_scripts.harness.store import read_results

ACTIONS = json.loads((SAMPLES / "agent-v1-actions.json").read_text())


@pytest.mark.parametrize("name", ACTIONS)
def test_version_1_agents_still_act_as_they_did(name):
    loaded = load_agent(SAMPLES / f"agent-v1-{name}.zip")
    observation = 10 * np.sin(np.arange(loaded.task.observation_size) / 5)
    assert loaded.predict(observation)[0] == pytest.approx([ACTIONS[name]], rel=1e-4)


def test_version_1_agents_keep_their_data_and_estimates():
    loaded = ADPAgent.load(SAMPLES / "agent-v1-adp.zip", CUTTING)
    assert loaded.report.good
    assert loaded.value.P0[0, 0] == pytest.approx(238.98, rel=0.01)
    assert loaded.learn(300).data.steps == 700


def test_version_1_data_still_teach():
    data = load_data(SAMPLES / "data-v1.npz")
    assert (data.steps, data.signal_names) == (400, ("position", "velocity", "force"))
    assert excess_cost(ADPAgent.from_data(data), CUTTING, 10) < 1e-3


def test_version_2_data_keep_their_outputs_and_input_delays():
    data = load_data(SAMPLES / "data-v2.npz")
    assert (data.steps, data.task.outputs_only, data.task.input_delay) == (300, True, (1, 3, 7))
    assert data.signal_names == ("top", "bottom", "reflux", "steam")


def test_version_3_agents_keep_their_set_points_and_their_reference():
    controller = load_agent(SAMPLES / "agent-v3-set-points.zip").controller()
    controller.reset(20, 5)
    assert [controller(y, setpoint=21)[0] for y in (20, 20.1, 20.3)] == pytest.approx([7.696533, 6.765098, 5.338093])
    observation = gym.make("tddp/Milling-v0").reset(seed=0)[0]
    assert load_agent(SAMPLES / "agent-v3-reference.zip").predict(observation)[0] == pytest.approx(-0.164366, rel=1e-4)


def test_version_4_agents_keep_their_process_model_and_the_logged_set_points():
    loaded = load_agent(SAMPLES / "agent-v4-process.zip")
    process, controller = loaded.report.process, loaded.controller()
    assert (process.gain, process.dead_time) == pytest.approx((0.605, 7.00), rel=1e-3)
    assert loaded.data.episodes[0].setpoints.shape == (525, 1)
    controller.reset(20, 5)
    assert [controller(y, setpoint=21)[0] for y in (20, 20.1, 20.3)] == pytest.approx([11.290649, 8.088541, 6.737212])


def test_version_4_agents_keep_their_modes_and_their_learned_step():
    lagged = gym.make("tddp/LinearDelay-v0", dt=0.2, action_lag=[0.5, 0.5])
    assert excess_cost(load_agent(SAMPLES / "agent-v4-modes.zip"), lagged, 10) < 1e-3
    planner = load_agent(SAMPLES / "agent-v4-planning.zip")
    assert planner.report.held_out_error == pytest.approx(0.00138, rel=1e-3)
    assert planner.predict(np.full(planner.task.observation_size, 0.02))[0] == pytest.approx(-0.612, rel=0.01)


def test_version_5_agents_keep_their_hidden_stamps():
    loaded = load_agent(SAMPLES / "agent-v5-no-stamps.zip")
    observation = loaded.env_spec.make().reset(seed=0)[0]
    assert (loaded.task.stamps, loaded.env_spec.keywords["action_lag"]) == (False, {"per_episode": [0.5, 0.5]})
    assert loaded.predict(observation)[0] == pytest.approx(np.clip(-observation[52:54] @ [1.7417, 3.9239] / 250, -1, 1))


def test_version_1_results_still_report(tmp_path):
    runs = read_results(SAMPLES / "results-v1.json")
    assert [run.config.agent for run in runs] == ["optimal", "initial-gain", "adp"]
    assert runs[0].excess() == 0 < runs[2].excess() < 1e-3 < runs[1].excess()
    assert "Initial gain" in write_report(tmp_path, runs, [])


def test_the_settings_in_a_version_1_search_record_still_build_their_agent():
    record = json.loads((SAMPLES / "search-v1.json").read_text())
    settings = record["trials"][0]["settings"]
    agent = SB3Agent(record["agent"], EnvSpec(**record["env"]), settings=settings)
    assert (agent.model.gamma, agent.model.batch_size) == (settings["gamma"], settings["batch_size"])
