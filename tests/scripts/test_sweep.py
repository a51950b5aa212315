import csv

import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING, LINEAR, STICK

from agents import OptimalAgent, excess_cost
from agents.baselines.views import VIEWS
from agents.common.interface.env_link import link_to
from agents.env_spec import EnvSpec
from tddp_gym import TddpError, TddpWarning
from tddp_scripts.harness.store import read_results
from tddp_scripts.harness.sweep import swept_keyword
from tddp_scripts.sweep import main


def test_a_sweep_draws_every_agent_at_every_point_and_resumes(tmp_path, capsys):
    arguments = [LINEAR, "--vary", "action_lag", "--values", "[0.5]", "3", "--seeds", "1", "--episodes", "10"]
    arguments += ["--agents", "adp", "sac-stale", "sac-predicted", "--out", str(tmp_path), "--workers", "1"]
    arguments += ["--steps", "adp=3000", "sac-stale=300", "sac-predicted=300", "--set", "episode_duration=5"]
    main(arguments)
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text(encoding="utf-8-sig").splitlines()))
    # With half of the messages lost, the newest is one step old on average.
    assert [float(row["place"]) for row in rows] == pytest.approx([1, 1, 1, 3, 3, 3], abs=1e-4)
    assert [row["agent"] for row in rows[:3]] == ["ADP", "SAC, stale reading", "SAC, predicted state"]
    assert all(abs(float(row["excess"])) < 0.01 for row in rows[::3])
    assert float(rows[0]["reference_cost"]) < float(rows[3]["reference_cost"])
    assert len(read_results(tmp_path / "results.json")) == 6
    assert (tmp_path / "sweep.png").stat().st_size > 10_000
    main(arguments)
    assert "6 already stored" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("vary", "values", "cause"),
    [
        ("action_lag", ["1"], "two values"),
        ("action_lag", ["1", "[0.02]"], "mean square"),
        ("lag", ["1", "2"], "no keyword"),
    ],
)
def test_a_bad_point_is_named_before_any_run(vary, values, cause, tmp_path):
    with pytest.raises(SystemExit, match=cause):
        main([STICK, "--vary", vary, "--values", *values, "--out", str(tmp_path)])
    assert not list(tmp_path.iterdir())


def test_the_predicted_state_is_the_one_that_the_action_meets():
    env = gym.make(STICK, action_lag=2, sensor_lag=3, process_noise=0)
    view, predicted, states = VIEWS["predicted"](link_to(env)), [], []
    seen, info = env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (60, 1)):
        predicted.append(view(seen))
        states.append(info["undelayed"][:4])
        seen, *_, info = env.step(action)
    assert np.array(predicted[:-25]) == pytest.approx(np.array(states[25:]), rel=1e-6)


@pytest.mark.parametrize("lag", [3, [0, 0.25, 0.25, 0.25, 0.25], [0, 0, 0, 0.2, 0.2, 0.2, 0.2, 0.2]])
def test_the_predicted_state_is_enough_for_a_controller_near_the_optimum(lag):
    env, taps = gym.make(CUTTING, action_lag=lag), OptimalAgent(CUTTING).taps
    view, limit = VIEWS["predicted"](link_to(env)), env.unwrapped.task.max_input
    assert excess_cost(lambda seen: -view(seen) @ taps.T / limit, env, 30) < 0.05


def test_an_axis_has_one_meaning_of_the_heaters_sensor_lag():
    heater = EnvSpec("tddp/Heater-v0")
    assert swept_keyword(heater, "sensor_lag", ["0", "Lag.fixed(2)", "[0.5,0.5]"]) == "sensor_lag"
    with pytest.warns(TddpWarning):
        assert swept_keyword(heater, "sensor_lag", ["2.5", "8"]) == "sensor_time_constant"
    with pytest.raises(TddpError, match="time constant"):
        swept_keyword(heater, "sensor_lag", ["2", "[0.5,0.5]"])
