"""Programs that were written against a release keep working."""

import json
import pkgutil

import gymnasium as gym
import numpy as np
import pytest
from release_record import VARIANTS, episode, flags, is_promised, parameters, run
from support import PLANTS, ROOT, SAMPLES

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(SAMPLES.glob("release-*.json"))}
by_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


def broken_calls(old, new):
    """How calls that fitted the parameters `old` would fail, or change their meaning, under `new`."""
    positional = [[name for name, by_position, _ in listed if by_position] for listed in (old, new)]
    defaults, known = {name: default for name, _, default in new}, {name for name, _, _ in old}
    return [
        *["the order changed"] * (positional[1][: len(positional[0])] != positional[0]),
        *(f"{name} is gone" for name in known - set(defaults)),
        *(f"{name} has another default" for name, _, default in old if default and defaults.get(name) != default),
        *(f"{name} is required" for name in set(defaults) - known if defaults[name] is None),
    ]


@by_release
def test_signatures(release):
    for path, old in release["signatures"].items():
        if not is_promised(path):
            continue
        value = pkgutil.resolve_name(path)
        new = parameters(value) if old else []
        if path == "agents:ADPAgent" and ["threshold", False, "None"] not in old:
            # Its default now depends on `method`, so compare the one that takes effect.
            threshold = repr(value("tddp/LinearDelay-v0").settings.threshold)
            new = [[name, place, threshold if name == "threshold" else default] for name, place, default in new]
        assert not broken_calls(old, new), path


@by_release
def test_flags(release):
    for command, old in release["flags"].items():
        before, now = ([[name, False, default] for name, default in given.items()] for given in (old, flags(command)))
        assert not broken_calls(before, now), command


def test_stored_specs_find_their_entry_points():
    points = {(name, *pair) for release in RELEASES.values() for name, pair in release["entry_points"].items()}
    for name, single, vector in sorted(points):
        spec = gym.envs.registration.EnvSpec(name, single, vector_entry_point=vector)
        first = gym.make(name).reset(seed=0)[0]
        assert gym.make(spec).reset(seed=0)[0] == pytest.approx(first)
        assert gym.make_vec(spec, 2, "vector_entry_point").reset(seed=0)[0][0] == pytest.approx(first)


@pytest.mark.parametrize("env_id", PLANTS)
def test_seeded_episodes(env_id):
    for keywords in VARIANTS:
        found = episode(env_id, keywords)
        recorded = [run[2] for each in RELEASES.values() for run in each["episodes"] if run[:2] == [env_id, keywords]]
        assert np.array(recorded) == pytest.approx(np.tile(found, (max(len(recorded), 1), 1)), rel=1e-7, abs=1e-9)


# Each case runs alone and in one of the two autoreset modes, in turn.
RUNS = [case for index, case in enumerate(RELEASES["release-09de5c1"]["runs"]) if index % 6 not in (1, 5)]


@pytest.mark.parametrize(("env_id", "keywords", "mode", "expected"), RUNS)
def test_seeded_runs_with_lags_outputs_and_variation(env_id, keywords, mode, expected):
    assert run(env_id, keywords, mode) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3"])
def test_the_hyperparameter_files_stay_where_rl_zoo3_is_pointed(algorithm):
    assert "tddp/MetalCutting-v0:" in (ROOT / "agents/baselines/hyperparams" / f"{algorithm}.yml").read_text()
