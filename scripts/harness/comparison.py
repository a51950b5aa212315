"""One agent beside the optimum and the initial gain."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agents.baselines.model_based import InitialGainAgent, OptimalAgent
from agents.env_spec import EnvSpec
from agents.evaluation import Policy, evaluate, optimal_score, speed_amplification
from agents.interface.env_link import EnvLink, link_to
from agents.io.tables import markdown
from agents.testbed import Testbed

from ..output.numbers import percent
from .registry import agent_kind


def reference_label(env: EnvSpec) -> str | None:
    """What the reference of a score is on this env; None if it has none."""
    link = EnvLink(Testbed(env).for_reference().single())
    system, task = link.optional("system"), link.optional("task")
    if system is None or task is None or not task.window_covers(system.delays):
        return None
    if link.optional("has_reference") is False:
        return None
    if task.outputs_only and link.optional("output_matrix") is None:
        return None
    label = None if task.outputs_only else link.optional("reference_label")
    if task.action_memory and (task.outputs_only or link.optional("is_linear") is False):
        label = label or "Best known"
    if label:
        return f"Nominal {label.lower()}" if link.optional("spreads") else label
    if link.optional("is_linear") is False:
        return "Linearised optimum"
    return "Nominal optimum" if link.optional("is_forced") or link.optional("spreads") else "Optimum"


def optimum_label(env: EnvSpec) -> str | None:
    """The reference's label, if the env shows an agent all that the reference sees."""
    if (label := reference_label(env)) is None:
        return None
    reference = Testbed(env).for_reference().single()
    return label if env.make().observation_space.shape == reference.observation_space.shape else None


def agent_label(name: str, env: EnvSpec) -> str:
    return (optimum_label(env) if name == "optimal" else None) or agent_kind(name).label


def references(env: EnvSpec) -> dict[str, Policy]:
    """The optimum and the initial gain, as far as the env has them."""
    label, task = optimum_label(env), link_to(env.make()).optional("task")
    found: dict[str, Policy] = {} if label is None else {label: OptimalAgent(env.make())}
    if task is not None and task.initial_gain is not None:
        found["Initial gain"] = InitialGainAgent(env.make())
    return found


def cost_table(agents: Mapping[str, Policy], env: EnvSpec, episodes: int, seed: int) -> str:
    scores = {label: evaluate(agent, env, episodes, seed) for label, agent in agents.items()}
    reference, plant = optimal_score(env, episodes, seed) if reference_label(env) else None, link_to(env.make())
    columns: dict[str, Any] = {
        "Controller": list(scores),
        "Mean cost": [f"{score.costs.mean():.6g}" for score in scores.values()],
        "Excess cost": [percent(score.excess_over(reference) if reference else np.nan) for score in scores.values()],
        "Diverged": [f"{np.isinf(score.costs).sum()}/{episodes}" for score in scores.values()],
    }
    if plant.optional("cruise_headway") is not None:
        columns["Collisions"] = [f"{score.collisions}/{episodes}" for score in scores.values()]
    if plant.optional("lead_speed") is not None:
        gains = [speed_amplification(agent, env, seed) for agent in agents.values()]
        columns["Speed amplification, head to tail"] = [" → ".join(f"{g:.3g}" for g in (1, *row)) for row in gains]
    return markdown(list(columns), zip(*columns.values(), strict=True))
