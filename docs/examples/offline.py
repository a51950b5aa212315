"""Score d3rlpy's IQL and ADP on Minari data sets of `tddp collect`: python offline.py cutting/medium-v0 …"""

import sys

import d3rlpy
import minari
import numpy as np

from agents import ADPAgent, excess_cost
from tddp_gym import TddpError

UPDATES, NETWORK = 20_000, d3rlpy.models.VectorEncoderFactory([64, 64])


def transitions(dataset: minari.MinariDataset) -> d3rlpy.dataset.MDPDataset:
    """Minari keeps one more observation than actions. d3rlpy 2.8's own reader joins them all, which misaligns them."""
    steps = [
        (run.observations[:-1], run.actions, run.rewards, run.terminations, run.truncations & ~run.terminations)
        for run in dataset.iterate_episodes()
    ]
    return d3rlpy.dataset.MDPDataset(*map(np.concatenate, zip(*steps, strict=True)))


def scores(name: str) -> list[str]:
    dataset = minari.load_dataset(name)
    env = dataset.recover_environment()
    d3rlpy.seed(0)
    learner = d3rlpy.algos.IQLConfig(
        gamma=env.unwrapped.discount,
        reward_scaler=d3rlpy.preprocessing.MultiplyRewardScaler(10.0),
        **{f"{part}_encoder_factory": NETWORK for part in ("actor", "critic", "value")},
    ).create()
    quiet = d3rlpy.logging.NoopAdapterFactory()
    learner.fit(transitions(dataset), UPDATES, UPDATES, logger_adapter=quiet, show_progress=False)
    found = [f"{excess_cost(learner, env):.1%}"]
    try:
        return [*found, f"{round(excess_cost(ADPAgent.from_data(dataset), env), 5) + 0.0:.3%}"]
    except TddpError:
        return [*found, "refused"]


if __name__ == "__main__":
    rows = [",".join([name, *scores(name)]) for name in sys.argv[1:]]
    print("Data set,IQL,ADP", *rows, sep="\n")
