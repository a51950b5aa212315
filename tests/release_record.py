"""What a release promises, as plain data.

`PYTHONPATH=.:tests python -m release_record NAME` writes tests/samples/release-NAME.json.
"""

import importlib
import inspect
import json
import pkgutil
import re
import sys

import gymnasium as gym
import numpy as np
from support import ALL_ENVS, SAMPLES

PACKAGES = ("tddp_gym", "tddp_gym.theory", "agents", "agents.data")
OTHER_NAMES = (
    "agents.env_spec:EnvSpec",
    "agents.baselines.vec_env:SB3VecEnv",
    "agents.baselines.deep_rl:SB3Agent",
)
VARIANTS = ({}, {"observation_noise": 0.1, "process_noise": 0.2}, {"variation": 0.1})


def parameters(function):
    """[name, whether it can be given by position, its default] for each parameter."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [p.name, p.kind is p.POSITIONAL_OR_KEYWORD, None if p.default is p.empty else plain(p.default)]
        for p in found
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def plain(default):
    return re.sub(r"\w+Path\(|\s+", "", repr(default)).replace("\\\\", "/")


def is_ours(value):
    return getattr(getattr(value, "fget", value), "__module__", "").startswith(("tddp_gym", "agents"))


def signatures():
    errors = importlib.import_module("tddp_gym.errors")
    paths = [f"{package}:{name}" for package in PACKAGES for name in importlib.import_module(package).__all__]
    paths += [f"tddp_gym.errors:{name}" for name in vars(errors) if name.endswith(("Error", "Warning"))]
    paths += [*OTHER_NAMES, *(gym.spec(name).entry_point for name in ALL_ENVS)]
    found = {}
    for path in paths:
        value = pkgutil.resolve_name(path)
        found[path] = parameters(value) if callable(value) else []
        for name, member in inspect.getmembers(value) if inspect.isclass(value) else ():
            if not name.startswith("_") and is_ours(member):
                found[f"{path}.{name}"] = parameters(member) if callable(member) else []
    return found


def flags(command):
    """Each flag's default; tyro makes the flags from the command's signature."""
    function = getattr(importlib.import_module(f"tddp_scripts.{command}"), command)
    return {name: default for name, _, default in parameters(function)}


def episode(env_id, keywords):
    """The first and last observations' latest entries, and the rewards, of 40 seeded random steps."""
    env = gym.make(env_id, **keywords)
    first = env.reset(seed=7)[0]
    steps = [env.step(action) for action in np.random.default_rng(7).uniform(-0.3, 0.3, (40, *env.action_space.shape))]
    return [*first[:4], *first[-4:], *steps[-1][0][-4:], *(step[1] for step in steps[::8])]


def record():
    return {
        "signatures": signatures(),
        "flags": {name: flags(name) for name in importlib.import_module("tddp_scripts.__main__").COMMANDS},
        "entry_points": {name: [gym.spec(name).entry_point, gym.spec(name).vector_entry_point] for name in ALL_ENVS},
        "episodes": [[name, keywords, episode(name, keywords)] for name in ALL_ENVS for keywords in VARIANTS],
    }


if __name__ == "__main__":
    lines = (
        f"{json.dumps(part)}: " + json.dumps(content).replace(']], "', ']],\n"').replace("]], [", "]],\n[")
        for part, content in record().items()
    )
    (SAMPLES / f"release-{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
