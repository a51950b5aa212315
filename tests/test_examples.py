"""The examples for JAX run and learn. PPO is cut to a quarter of its steps."""

import importlib.util

import jax
from support import ROOT

from agents import excess_cost


def example(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "docs" / "examples" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_descent_through_the_simulator_comes_within_two_percent():
    descent = example("jax_gradient")
    gain = descent.train(jax.random.key(7))
    assert excess_cost(lambda observations: observations @ gain.T, descent.env) < 0.02


def test_ppo_under_jit_trains_each_seed_to_its_own_good_policy():
    ppo = example("jax_ppo")
    ppo.SEEDS, ppo.UPDATES = 2, 30
    first, second = (excess_cost(policy, ppo.env) for policy in ppo.train_seeds())
    assert first != second
    assert max(first, second) < 0.5
