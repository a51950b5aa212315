import time
from dataclasses import replace

import pytest
from support import CUTTING, SAMPLES

from agents.env_spec import EnvSpec
from tddp_gym import TddpError
from tddp_scripts.harness.execution import execute
from tddp_scripts.harness.plan import plan
from tddp_scripts.harness.report import write_report
from tddp_scripts.harness.runs import RunConfig
from tddp_scripts.harness.store import read_results


class Idle:
    def __init__(self, env):
        pass

    def learn(self, total_timesteps):
        pass

    def predict(self, observations, deterministic=True):
        return 0 * observations[:, :1], None


def idle_run(**keywords):
    return execute(RunConfig(EnvSpec(CUTTING, keywords), f"{__name__}:Idle", 1, 0, episodes=3))


def test_a_run_is_charged_its_cpu_time(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "process_time", lambda: now[0])
    monkeypatch.setattr(Idle, "learn", lambda *_: now.__setitem__(0, 7.0))
    assert idle_run().seconds == 7


def test_a_short_window_is_scored_against_the_optimum_with_the_whole_one():
    short, whole = idle_run(window=0), idle_run()
    assert short.costs == pytest.approx(whole.costs)
    assert (short.reference_costs, short.reference_is_bound) == (whole.reference_costs, True)


def test_a_table_shows_times_only_if_they_compare(tmp_path):
    old = read_results(SAMPLES / "results-v1.json")[:2]
    new = [replace(run, versions={"processor": "one"}) for run in old]
    assert "| Time (s)" in write_report(tmp_path, old, [])
    assert "| CPU time (s)" in write_report(tmp_path, new, [])
    assert "ime (s)" not in write_report(tmp_path, [new[0], replace(new[1], versions={"processor": "other"})], [])


def test_a_folder_of_settings_is_used_or_refused(tmp_path):
    def options():
        return plan([EnvSpec(CUTTING)], ["sac"], quick=False, seeds=1, episodes=1, steps={}, hyperparams=tmp_path)

    with pytest.raises(TddpError, match="holds files such as"):
        options()
    (tmp_path / "SAC.yaml").write_text("default: {n_timesteps: !!float 1e3}")
    assert options()[0].steps == 1000
