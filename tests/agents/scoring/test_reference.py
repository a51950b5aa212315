"""A reference earns its label, or the score and the tables say that it does not."""

import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING, STICK, TRAFFIC, episode_cost

from agents import OptimalAgent, excess_cost
from agents.env_spec import EnvSpec
from agents.evaluation import optimal_score
from tddp_gym import TddpWarning
from tddp_gym.envs import plant_ids
from tddp_scripts.harness.comparison import cost_table, reference_label, references
from tddp_scripts.harness.execution import execute
from tddp_scripts.harness.report import write_report
from tddp_scripts.harness.runs import RunConfig
from tddp_scripts.harness.sweep import sweep_table

FLAWED = [
    (STICK, {"input_delay": 0.6}, "Runaway reference", "runs away in 4 of 100"),
    ("tddp/Milling-v0", {"max_input": 3}, "Runaway reference", "runs away"),
    (CUTTING, {"dt": 0.325}, "Beatable reference", "DLQRAgent costs 4.6% less"),
    ("tddp/Heater-v0", {"episode_duration": 30}, "Beatable reference", "doing nothing costs 74% less"),
    ("tddp/Heater-v0", {"episode_duration": 150}, "Beatable reference", "resting for the last"),
    (TRAFFIC, {"max_input": 20}, "Clipped optimum", "plans for the limit"),
]


@pytest.mark.parametrize(("name", "keywords", "label", "flaw"), FLAWED)
def test_the_score_and_every_table_name_a_flaw(name, keywords, label, flaw, tmp_path):
    env = EnvSpec(name, keywords)
    with pytest.warns(TddpWarning, match=flaw):
        assert excess_cost(OptimalAgent(env.make()), env) == 0
    run = execute(RunConfig(env, "optimal", 0, 0))
    assert (run.label, run.reference_is_bound, run.unstable) == (label, False, "runs away" in flaw)
    tables = [cost_table(references(env), env, 100, 1_000_000), sweep_table([run], *keywords)]
    for table in (*tables, write_report(tmp_path, [run], [], suite="Heater" in name)):
        assert flaw in table
        assert "Optimum" not in table


@pytest.mark.parametrize("name", [name for name in plant_ids() if reference_label(EnvSpec(name)) == "Optimum"])
def test_the_suites_optima_survive_their_rivals(name):
    reference = optimal_score(name)
    assert (reference.label, reference.flaw, reference.runaways) == ("Optimum", "", 0)


@pytest.mark.parametrize(
    ("name", "varied"), [(STICK, "input_delay"), (CUTTING, "tau"), ("tddp/Congestion-v0", "flows")]
)
def test_under_variation_the_reference_is_told_each_episodes_plant(name, varied):
    env, costs = gym.make(name, variation={varied: 0.2}, episode_duration=4 + 46 * (varied == "flows")), []
    for seed in range(3):
        env.reset(seed=seed)
        room = {"window": env.unwrapped.task.window, "episode_duration": env.unwrapped.episode_duration}
        known = gym.make(name, **{varied: env.get_wrapper_attr(varied)}, **room)
        agent = OptimalAgent(known)
        costs.append(episode_cost(known, lambda seen, agent=agent: agent.predict(seen)[0], seed=seed))
    reference = optimal_score(env, 3, 0)
    assert (reference.label, reference.flaw) == ("Lower bound", "")
    assert reference.costs == pytest.approx(costs, rel=1e-4)
    assert excess_cost(OptimalAgent(env), env, 3, 0) > 0


def test_an_agent_that_beats_the_reference_is_a_flaw_too():
    class Foreign(gym.Env):
        """It tells of another mass than it has."""

        def __init__(self):
            self.inner, told = gym.make(CUTTING, mass=0.7), gym.make(CUTTING, mass=20).unwrapped
            self.task, self.system = told.task, told.system
            self.observation_space, self.action_space = told.observation_space, told.action_space

        def reset(self, *, seed=None, options=None):
            return self.inner.reset(seed=seed)

        def step(self, action):
            return self.inner.step(np.asarray(action))

    with pytest.warns(TddpWarning, match="this agent costs"):
        assert excess_cost(OptimalAgent(Foreign().inner), Foreign(), 6) < -0.02
