import sys
from pathlib import Path

import pytest

import agents
from agents.learning.linear_agent import LinearAgent


@pytest.mark.parametrize("env_id", ["tddp/LinearDelay-v0", "tddp/Congestion-v0"])
def test_learning_from_an_env_enters_none_of_the_tools_for_logs(env_id):
    agent, entered = agents.ADPAgent(env_id, seed=0, tolerance=10), set()
    sys.setprofile(lambda frame, *_: entered.add(frame.f_code.co_filename))
    try:
        agent.learn(400)
    finally:
        sys.setprofile(None)
    root = Path(agents.__file__).parent
    packages = {Path(name).relative_to(root).parts[0] for name in entered if Path(name).is_relative_to(root)}
    assert {"adp", "common", "learning"} <= packages
    assert "logs" not in packages


def test_the_planner_is_no_linear_agent():
    assert issubclass(agents.ADPAgent, LinearAgent)
    assert not issubclass(agents.PlanningAgent, LinearAgent)
