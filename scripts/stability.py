"""tddp stability"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tyro.conf import Positional

from agents.common.io.files import require_writable
from agents.common.io.tables import write_csv
from agents.env_spec import EnvSpec, parse_settings
from agents.learning.linear_agent import LinearAgent
from agents.loading import load_agent
from tddp_gym import validation
from tddp_gym.envs.base import DelayEnv
from tddp_gym.errors import InvalidInputError
from tddp_scripts.output.command import run_command
from tddp_scripts.output.plots import save_figure
from tddp_scripts.studies.stability import chart_figure, stability_chart, stable_share


def stability(
    env: Positional[str] = "tddp/MetalCutting-v0",
    parameter: str | None = None,
    agent: Path | None = None,
    delays: tuple[float, float] | None = None,
    values: tuple[float, float] | None = None,
    points: int = 41,
    set: tuple[str, ...] = (),
    out: Path = Path("results/stability.png"),
) -> None:
    """Chart where the plant, or its linearisation, is stable: open loop and under a saved controller.

    Args:
        env: an env id.
        parameter: the second axis; by default cutting_stiffness, alpha or Ad. An array is scaled as a whole.
        agent: a saved linear controller.
        delays: the range of the delay; by default up to three times the nominal one.
        values: the range of the parameter; by default up to four times the nominal one.
        points: grid points along each axis.
        set: env keywords, as name=value.
        out: the figure. The growth rates go to a CSV file beside it.
    """
    plant = EnvSpec(env, parse_settings(set)).physical().make().unwrapped
    if not isinstance(plant, DelayEnv):
        raise InvalidInputError(f"{env} has no named plant parameters; use tddp/LinearDelay-v0 with your system.")
    require_writable(out)
    loops: dict[str, LinearAgent | None] = {"open loop": None}
    if agent is not None:
        loops[f"under {agent.name}"] = controller = load_agent(agent, plant)
        if not isinstance(controller, LinearAgent):
            raise InvalidInputError(f"{agent} is a neural policy; the chart needs a linear controller.")
    parameter = parameter or plant.parameter_names[0]
    chart = stability_chart(plant, parameter, delays, values, validation.count("points", points, 2), loops)
    save_figure(chart_figure(chart, plant.time_unit), out)
    columns = [*np.meshgrid(chart.delays, chart.values), *chart.rates.values()]
    header = ["delay", chart.parameter, *(f"growth rate {label}" for label in loops)]
    write_csv(out.with_suffix(".csv"), header, np.reshape(columns, (len(columns), -1)).T.tolist())
    for label, rates in chart.rates.items():
        print(f"{label}: {stable_share(rates):.0%} of the chart is stable")
    print(f"Wrote {out} and {out.with_suffix('.csv')}.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(stability, argv, "stability")


if __name__ == "__main__":
    main()
