"""Every public name documents its parameters and its result, and has an example that runs."""

import doctest
import inspect
import re

import gymnasium as gym
import numpy as np
import pytest
from scipy.signal import lfilter
from support import ROOT

import agents
import agents.data
import tddp_gym
import tddp_gym.wrappers

MODULES = agents, agents.data, tddp_gym, tddp_gym.theory, tddp_gym.wrappers
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
DOCUMENTED = {name: found for name, found in PUBLIC.items() if not inspect.ismodule(found)}
DOCUMENTED["from_data"] = agents.ADPAgent.from_data
by_name = pytest.mark.parametrize("name", DOCUMENTED)


@by_name
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {**PUBLIC, "gym": gym, "np": np, "lfilter": lfilter}
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, names, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed


@by_name
def test_parameters_and_result_are_described(name):
    found = DOCUMENTED[name]
    described = re.findall(r"^ {4}([\w, ]+): ", inspect.getdoc(found), re.MULTILINE)
    is_exception = inspect.isclass(found) and issubclass(found, Exception)
    assert set(() if is_exception else inspect.signature(found).parameters) <= set(", ".join(described).split(", "))
    assert inspect.isclass(found) or "Returns:" in found.__doc__


def test_the_reference_lists_every_name():
    listed = re.findall(r"auto\w+:: (\w+)", (ROOT / "docs" / "api.rst").read_text(encoding="utf-8"))
    assert set(DOCUMENTED) - set(listed) == {"from_data", *tddp_gym.theory.__all__}
