"""tddp evaluate"""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from tyro.conf import Positional

from agents.common.data.trajectories import signal_names
from agents.common.interface.env_link import link_to
from agents.common.io.files import require_writable
from agents.env_spec import EnvSpec, parse_settings
from agents.evaluation import EVALUATION_SEED, respond
from agents.loading import load_agent, saved_env, saved_task
from tddp_gym.errors import InvalidInputError
from tddp_scripts.harness.comparison import cost_table, references
from tddp_scripts.output.command import run_command
from tddp_scripts.output.plots import response_figure, save_figure, save_gif


def _in_units_of(agent: Path, spec: EnvSpec) -> EnvSpec:
    """The env that an agent must suit. Scoring converts units, so any id of a plant serves any agent."""
    if (task := saved_task(agent)) is None or not spec.is_built_in:
        return spec
    plant, version = spec.physical(), 0
    if task.units is None:
        return plant
    with contextlib.suppress(InvalidInputError):
        version = 1 if saved_env(agent).is_for_training else 0
    return plant.rescaled(version).updated(units=task.units)


def evaluate(
    agent: Positional[Path],
    env: str | None = None,
    set: tuple[str, ...] = (),
    episodes: int = 100,
    seed: int = EVALUATION_SEED,
    plot: Path | None = None,
    gif: Path | None = None,
    sensor_noise: bool = False,
) -> None:
    """Score a saved agent beside the optimum and the initial gain, and plot their responses.

    Args:
        agent: the saved agent.
        env: the env; by default the one it was trained on.
        set: env keywords, as name=value.
        episodes: evaluation histories.
        seed: the seed of the first history, which is the one plotted.
        plot: the response figure; AGENT-response.png by default.
        gif: also write an animation to this file.
        sensor_noise: score with the env's observation_noise on.
    """
    spec = (EnvSpec(env) if env else saved_env(agent)).updated(**parse_settings(set))
    link, plot = (link_to(spec.make()), plot or agent.with_name(f"{agent.name.removesuffix('.zip')}-response.png"))
    for path in filter(None, (plot, gif)):
        require_writable(path, [agent])
    agents = {agent.name: load_agent(agent, _in_units_of(agent, spec).make()), **references(spec)}
    print(f"{spec}, {episodes} histories\n\n{cost_table(agents, spec, episodes, seed, sensor_noise)}\n")
    if task := link.optional("task"):
        responses = {label: respond(controller, spec, seed) for label, controller in agents.items()}
        names = signal_names(task.n_states, task.n_inputs, *link.names())
        save_figure(response_figure(responses, names, time_unit=link.optional("time_unit") or "s"), plot)
        print(f"Wrote {plot}.")
    if gif is not None:
        save_gif(agents[agent.name], spec, seed, gif)
        print(f"Wrote {gif}.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(evaluate, argv, "evaluate")


if __name__ == "__main__":
    main()
