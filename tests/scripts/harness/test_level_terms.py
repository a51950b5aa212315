"""The harness gives a user's agent and env what it gives ours."""

import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from markdown_it import MarkdownIt
from support import CUTTING, SAMPLES

from agents.common.io.tables import latex, markdown
from agents.env_spec import EnvSpec
from tddp_gym import TddpError
from tddp_gym.wrappers import Lagged
from tddp_scripts.harness import runs, store
from tddp_scripts.harness.execution import execute, execute_points
from tddp_scripts.harness.plan import plan
from tddp_scripts.harness.report import write_report
from tddp_scripts.harness.runs import RunConfig
from tddp_scripts.harness.store import read_results, runs_beside
from tddp_scripts.harness.suite import overall_table
from tddp_scripts.harness.sweep import scored_along, sweep_table, write_sweep

DAMPER, AWKWARD = f"{__name__}:Damper", "a\nb | *c* _d_ `e` [f](g) <h> &amp; $i$ \\ ~~j~~ 5% #{k} ^"


class Damper:
    def __init__(self, env, gain=0.0):
        Damper.latest, self.env, self.gain = self, env, gain

    def learn(self, total_timesteps):
        self.env.reset(seed=0)
        for _ in range(total_timesteps // getattr(self.env, "num_envs", 1)):
            self.env.step(np.zeros(self.env.action_space.shape))

    def predict(self, observations):
        return -self.gain * observations[:, 53:54]


class Loner(Damper):
    def learn(self, total_timesteps):
        if self.gain:
            self.num_timesteps = total_timesteps


def planned(agents, env=CUTTING, **keywords):
    defaults = {"quick": False, "seeds": 1, "episodes": 3, "steps": {}, "hyperparams": None}
    return plan([EnvSpec(env)], agents, **defaults | keywords)


@pytest.mark.parametrize("name", ["Hopper-v5", "CartPole-v1"])
def test_any_id_takes_lags_and_reports_the_return_of_the_users_own_loop(name, tmp_path):
    run = execute(RunConfig(EnvSpec(name, {"action_lag": [0.5, 0.5], "sensor_lag": 1}), "nothing", 0, 0, episodes=3))
    env, returns = gym.wrappers.RecordEpisodeStatistics(Lagged(gym.make(name), [0.5, 0.5], 1)), []
    for episode in range(3):
        info = env.reset(seed=run.config.evaluation_seed + episode)[1]
        while "episode" not in info:
            info = env.step(0 * env.action_space.sample())[4]
        returns.append(info["episode"]["r"])
    assert (run.costs, run.unstable) == (pytest.approx(-np.array(returns)), False)
    assert re.search(rf"Mean return(?s:.*){np.mean(returns):.6g}", write_report(tmp_path, [run], []))
    assert (tmp_path / "excess_cost.pdf").read_bytes().startswith(b"%PDF")


def test_a_sweep_without_a_reference_draws_the_return(tddp):
    small = "--steps ppo=8 --options n_steps=8 batch_size=8 --seeds 1 --episodes 2 --workers 1"
    shown = tddp(f"sweep CartPole-v1 --vary sensor_lag --values 0 2 {small}")
    assert len(re.findall(r"\| return \d", shown)) == 2
    assert "return" in Path("results/sweep/sweep.tex").read_text()
    assert Path("results/sweep/sweep.pdf").exists()


def test_an_agent_takes_options_a_vector_env_and_training_keywords(tmp_path):
    (tmp_path / "Damper.yml").write_text("default: {n_timesteps: 40, n_envs: 4, env_kwargs: {max_episode_steps: 5}}")
    adp, config = planned(["adp", DAMPER], hyperparams=tmp_path, options=["gain=0.04", "adp.degree=3"])
    run = execute(config)
    assert (adp.options, Damper.latest.gain, Damper.latest.env.num_envs) == ({"degree": 3}, 0.04, 4)
    assert (run.env_steps, run.resets) == (40, 12)
    assert 0.1 < run.excess() < 1
    with pytest.raises(TddpError, match="no option 'gian'"):
        execute(replace(config, options={"gian": 1}))
    with pytest.raises(TddpError, match="for no agent"):
        planned(["adp"], options=["sac.gamma=0.9"])


@pytest.mark.parametrize(("gain", "shown"), [(0, "unknown"), (0.01, "70")])
def test_steps_on_an_agents_own_envs_are_its_own_count_or_unknown(gain, shown, tmp_path):
    run = execute(RunConfig(EnvSpec(CUTTING), f"{__name__}:Loner", 70, 0, {"gain": gain}, 3))
    assert re.search(rf"\d/1 +\| {shown} +\| unknown ", write_report(tmp_path, [run], []))


def test_an_agent_is_trained_at_one_lag_and_scored_at_others(tmp_path):
    envs = [EnvSpec(CUTTING, {"action_lag": lag}) for lag in (0, 2, 6)]
    configs = [RunConfig(envs[1], DAMPER, 10, 0, {"gain": 0.04}, 5), RunConfig(envs[1], "adp", 2_000, 0, episodes=5)]
    damped, learned = (execute_points(config) for config in scored_along(configs, envs, "action_lag"))
    assert Damper.latest.env.unwrapped.lags.action.longest == 2
    for run, env in zip(damped, envs, strict=True):
        assert (run.config.env, run.excess()) == (env, pytest.approx(execute(replace(configs[0], env=env)).excess()))
    assert learned[0].excess() > 0.01 > learned[1].excess() < 0.1 < learned[2].excess()
    write_sweep(tmp_path, learned, "action_lag")
    assert "ADP, trained at 2" in sweep_table(read_results(tmp_path / "results.json"), "action_lag")


def test_a_method_for_fixed_lags_is_measured_against_the_optimum_of_the_random_ones():
    env = EnvSpec(CUTTING, {"action_lag": [0.5, 0, 0.5]})
    run = execute(RunConfig(env, "bpql", 8, 0, episodes=3))
    assert (run.config.agents_env.keywords, "held" in run.told) == ({"action_lag": 2}, True)
    assert run.reference_costs == execute(RunConfig(env, "nothing", 0, 0, episodes=3)).reference_costs


def test_published_runs_stand_beside_a_sweep_however_the_lag_is_spelt():
    configs = [RunConfig(EnvSpec(CUTTING, {"action_lag": lag}), DAMPER, 1, 0) for lag in ([0, 1], 12, 13)]
    beside = runs_beside("published", configs)
    assert {run.config.env.keywords["action_lag"] == 12 for run in beside} == {False, True}
    assert {"adp", "sac"} <= {run.config.agent for run in beside}


def test_runs_of_other_source_have_other_files(monkeypatch):
    config = RunConfig(EnvSpec(CUTTING), "adp", 1, 0)
    before = store.RunStore("runs").path(config)
    monkeypatch.setattr(runs, "build", lambda: "0.1.0 (source 0)")
    assert store.RunStore("runs").path(config) != before


def test_an_aggregate_counts_refused_and_unstable_runs():
    run = read_results(SAMPLES / "results-v1.json")[2]
    header, (row,) = overall_table([run, replace(run, unstable=True), replace(run, warnings=[runs.REFUSED])])
    assert dict(zip(header[-3:], row[-3:], strict=True)) == {"Runs": "3", "Refused": "1", "Unstable": "1"}


def test_users_text_stays_text_in_markdown():
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(markdown(["a_b"], [[AWKWARD]]))
    cells = [[(part.type, part.content) for part in token.children] for token in tokens if token.children]
    assert cells == [[("text", "a_b")], [("text", AWKWARD.replace("\n", " "))]]


def test_users_text_stays_text_in_latex():
    row = latex(["name"], [[AWKWARD]]).splitlines()[4].removesuffix(r" \\")
    assert not set(re.sub(r"\\text\w+\{\}|\\[&%$#_{}]|\$[<>]\$|\{[][*]\}", "", row)) & set("\\&%$#_{}~^<>|[")
