"""tddp envs"""

from collections.abc import Sequence
from typing import Any

from agents.common.io.tables import markdown
from agents.env_spec import EnvSpec
from tddp_gym.envs import open_task_ids, plant_ids
from tddp_scripts.harness.comparison import reference_label
from tddp_scripts.output.command import run_command


def _delays(delays: Sequence[float], unit: str) -> str:
    if len(late := sorted(set(delays))) > 3:
        return f"{late[0]:.3g} to {late[-1]:.3g} {unit} ({len(late)})"
    return f"{', '.join(f'{delay:.3g}' for delay in late)} {unit}" if any(late) else "–"


def _row(spec: EnvSpec) -> dict[str, str]:
    env: Any = spec.make().unwrapped
    task, system, unit = env.task, env.system, env.time_unit
    return {
        "Id": spec.name,
        "Measured states": f"{task.n_states} of {system.n_states}",
        "Inputs": str(task.n_inputs),
        "State delay": _delays(system.delays, unit),
        "Input delay": _delays(system.input_delays, unit),
        "Random lags": "yes" if task.action_memory else "–",
        "dt": f"{task.dt:g} {unit}",
        "Observation": str(task.observation_size),
        "Steps": str(env.episode_steps),
        "Reference": reference_label(spec) or "–",
    }


def envs_table(names: Sequence[str]) -> str:
    rows = [_row(EnvSpec(name)) for name in names]
    return markdown(list(rows[0]), (list(row.values()) for row in rows))


def envs() -> None:
    """List the environments, with their delays and sizes. Each also has the id tddp-rl/…-v1, for deep RL."""
    print(envs_table(plant_ids()), "The open tasks:", envs_table(open_task_ids()), sep="\n\n")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(envs, argv, "envs")


if __name__ == "__main__":
    main()
