"""The planning agent beyond the suite: other parameters, a plant that it was not developed on, noise and a limit."""

from collections.abc import Iterator

import numpy as np

from agents import PlanningAgent
from agents.env_spec import EnvSpec

from ..output.numbers import percent
from .learning import CUTTING, run_trials

# The method was developed on other seeds.
_FIRST_SEED, _STEPS = 4_000, 5_000
_PENDULUM, _CHAOS = EnvSpec("tddp/PendulumSwingUp-v0"), EnvSpec("tddp/MackeyGlass-v0")
_CASES = {
    "pendulum": _PENDULUM,
    "pendulum, mass 0.8": _PENDULUM.updated(mass=0.8),
    "pendulum, mass 1.2": _PENDULUM.updated(mass=1.2),
    "pendulum, delay 0.1 s": _PENDULUM.updated(input_delay=0.1),
    "pendulum, delay 0.35 s": _PENDULUM.updated(input_delay=0.35),
    "pendulum, sensor noise 0.003": _PENDULUM.updated(observation_noise=0.003),
    "pendulum, sensor noise 0.03": _PENDULUM.updated(observation_noise=0.03),
    "pendulum, process noise 0.1": _PENDULUM.updated(process_noise=[0, 0.1]),
    "Mackey–Glass": _CHAOS,
    "Mackey–Glass, delay 22 d": _CHAOS.updated(tau=22),
    "Mackey–Glass, beta 0.25": _CHAOS.updated(beta=0.25),
    "Mackey–Glass, sensor noise 0.003": _CHAOS.updated(observation_noise=0.003),
    "El Niño": EnvSpec("tddp_scripts.studies.machines.el_nino:ElNinoEnv"),
    "cutting, input limit 25": CUTTING.updated(max_input=25),
}


def planning(seeds: int) -> Iterator[dict[str, str]]:
    """PlanningAgent after 5,000 steps, as medians over the seeds."""
    for name, env in _CASES.items():
        trials = run_trials(env, _STEPS, range(_FIRST_SEED, _FIRST_SEED + seeds), PlanningAgent)
        reports = [trial.agent.report for trial in trials]
        yield {
            "Plant": name,
            "Excess": percent(float(np.median([trial.excess for trial in trials]))),
            "Held-out error": percent(float(np.median([report.held_out_error for report in reports]))),
            "Verdict": ", ".join(dict.fromkeys(report.status for report in reports)),
            "Learning (s)": f"{np.median([trial.seconds for trial in trials]):.0f}",
            "Scoring (s)": f"{np.median([trial.scoring_seconds for trial in trials]):.0f}",
        }
