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
from support import ALL_ENVS, CUTTING, LAGS, SAMPLES, STICK, TRAFFIC, TRAFFIC_NONLINEAR

PACKAGES = ("tddp_gym", "tddp_gym.theory", "tddp_gym.wrappers", "agents", "agents.data")
OTHER_NAMES = (
    "agents.env_spec:EnvSpec",
    "agents.baselines.vec_env:SB3VecEnv",
    "agents.baselines.deep_rl:SB3Agent",
)
VARIANTS = ({}, {"observation_noise": 0.1, "process_noise": 0.2}, {"variation": 0.1})
NOISY, VARIED = VARIANTS[1:]
RUNS = [
    *((name, LAGS | VARIED) for name in ALL_ENVS if "Heater" not in name),
    *((name.replace("tddp/", "tddp-rl/").replace("v0", "v1"), {}) for name in ALL_ENVS),
    (CUTTING, LAGS | NOISY),
    (CUTTING, {"action_lag": 3, "sensor_lag": 2, "outputs": ["position"]} | NOISY),
    (CUTTING, {"action_lag": [0.5], "action_memory": 30, "outputs": [[1, 0.1]], "window": 3} | VARIED),
    (STICK, {"variation": {"input_delay": 0.2, "length": 0.1}, "sensor_lag": [0, 0.5, 0.5]}),
    (TRAFFIC, {"n_drivers": 2, "tau": [1.0, 0.73], "lead_speed": [[0, 0], [2, 3]]} | VARIED),
    (TRAFFIC_NONLINEAR, {"n_drivers": 2, "lead_speed": [[0, 0], [2, 3]]} | VARIED),
    ("tddp/Heater-v0", {"action_lag": 2, "sensor_lag": [0.4, 0.3, 0.2]} | VARIED),
    ("tddp-rl/MetalCutting-v0", LAGS | VARIED),
    ("tddp-rl/MetalCutting-v1", LAGS | NOISY | VARIED),
    ("tddp-rl/StickBalancing-v1", {"action_lag": 4, "sensor_lag": 2}),
    ("tddp-rl/Milling-v1", {"action_lag": 2}),
]
# What an env's class promises beside its keywords. Its other members are helpers.
ENV_MEMBERS = re.compile(r"reset|step|render|close|spec|system|latest_\w+|\w+_term|(state|input)_names")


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


def is_promised(path):
    module, _, name = path.partition(":")
    member = name.partition(".")[2]
    return not (module.startswith("tddp_gym.envs") and member) or bool(ENV_MEMBERS.fullmatch(member))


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
            if not name.startswith("_") and is_ours(member) and is_promised(f"{path}.{name}"):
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


def run(env_id, keywords, mode):
    """Sums over the observations, the rewards and the ends of 150 seeded random steps, in stretches of 50.

    `mode` is the autoreset mode of three copies, or None for a single env. Episodes are short.
    """
    keywords = keywords if env_id.endswith("v1") else {"max_episode_steps": 70, **keywords}
    if mode is None:
        env = gym.wrappers.Autoreset(gym.make(env_id, **keywords))
    else:
        env = gym.make_vec(env_id, 3, autoreset_mode=mode, **keywords)
    random, sums = np.random.default_rng(7), []
    weights = random.uniform(0.5, 1.5, env.reset(seed=7)[0].shape)
    for action in random.uniform(-0.3, 0.3, (150, *env.action_space.shape)):
        observation, reward, terminated, truncated, _ = env.step(action)
        sums.append([np.vdot(weights, np.abs(observation)), np.sum(reward), np.sum(terminated + 100 * truncated)])
    return [float(f"{total:.12g}") for total in np.reshape(sums, (3, 50, 3)).sum(1).ravel()]


def record():
    return {
        "signatures": signatures(),
        "flags": {name: flags(name) for name in importlib.import_module("tddp_scripts.__main__").COMMANDS},
        "entry_points": {name: [gym.spec(name).entry_point, gym.spec(name).vector_entry_point] for name in ALL_ENVS},
        "episodes": [[name, keywords, episode(name, keywords)] for name in ALL_ENVS for keywords in VARIANTS],
        "runs": [[*case, mode, run(*case, mode)] for case in RUNS for mode in (None, "NextStep", "SameStep")],
    }


if __name__ == "__main__":
    lines = (
        f"{json.dumps(part)}: " + json.dumps(content).replace(']], "', ']],\n"').replace("]], [", "]],\n[")
        for part, content in record().items()
    )
    (SAMPLES / f"release-{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
