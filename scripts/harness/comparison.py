"""One agent beside the optimum and the initial gain."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agents.baselines.model_based import InitialGainAgent, OptimalAgent
from agents.common.interface.env_link import link_to
from agents.common.io.tables import markdown
from agents.env_spec import EnvSpec
from agents.evaluation import Policy, evaluate, optimal_score, speed_amplification
from agents.scoring import Testbed
from agents.scoring.optimum import LOWER_BOUND, OPTIMUM, design_label, intended_label
from agents.scoring.reference import Reference

from ..output.numbers import percent
from .registry import agent_kind


def reference_label(env: EnvSpec) -> str | None:
    """Return what the reference of a score is made to be on this env, or None if it has none."""
    return intended_label(Testbed(env).for_reference().single())


def optimum_label(env: EnvSpec) -> str | None:
    """Return what `OptimalAgent` is made to be, if the env shows an agent all that the reference sees."""
    plant = Testbed(env).for_reference().single()
    if (label := design_label(plant)) is None or env.make().observation_space.shape != plant.observation_space.shape:
        return None
    # An open task's own controller may be made for the variation.
    is_varied = getattr(plant, "spreads", None) and label in (OPTIMUM, plant.reference_label)
    return f"Nominal {label.lower()}" if is_varied else label


def agent_label(name: str, env: EnvSpec) -> str:
    return (optimum_label(env) if name == "optimal" else None) or agent_kind(name).label


def references(env: EnvSpec) -> dict[str, Policy]:
    """The optimum and the initial gain, as far as the env has them."""
    label, task = optimum_label(env), link_to(env.make()).optional("task")
    found: dict[str, Policy] = {} if label is None else {label: OptimalAgent(env.make())}
    if task is not None and task.initial_gain is not None:
        found["Initial gain"] = InitialGainAgent(env.make())
    return found


def reference_note(reference: Reference) -> str:
    """Return what a table must say of its reference, as a sentence that begins with "The reference", or nothing."""
    if reference.label == LOWER_BOUND:
        return "The reference is a lower bound: the optimum that is told what each episode hides."
    return reference.flaw


def earned_label(label: str, reference: Reference | None) -> str:
    """Return a controller's label, which is not "Optimum" where the reference has turned out to be none."""
    return reference.label if label == OPTIMUM and reference is not None and reference.flaw else label


def cost_table(agents: Mapping[str, Policy], env: EnvSpec, episodes: int, seed: int, sensor_noise: bool = False) -> str:
    scores = {label: evaluate(agent, env, episodes, seed, sensor_noise=sensor_noise) for label, agent in agents.items()}
    reference = optimal_score(env, episodes, seed, sensor_noise=sensor_noise) if reference_label(env) else None
    for label, score in scores.items():
        reference = reference and reference.beaten_by(score, label)
    plant, note = link_to(env.make()), "" if reference is None else reference_note(reference)
    columns: dict[str, Any] = {"Controller": [earned_label(label, reference) for label in scores]}
    if reference is None:
        columns["Mean return"] = [f"{-score.costs.mean():.6g}" for score in scores.values()]
    else:
        columns["Mean cost"] = [f"{score.costs.mean():.6g}" for score in scores.values()]
        columns["Excess cost"] = [percent(score.excess_over(reference)) for score in scores.values()]
    columns["Diverged"] = [f"{np.isinf(score.costs).sum()}/{episodes}" for score in scores.values()]
    if any(score.runaways > np.isinf(score.costs).sum() for score in scores.values()):
        columns["Ran away"] = [f"{score.runaways}/{episodes}" for score in scores.values()]
    if plant.optional("cruise_headway") is not None:
        columns["Collisions"] = [f"{score.collisions}/{episodes}" for score in scores.values()]
    if plant.optional("lead_speed") is not None:
        gains = [speed_amplification(agent, env, seed) for agent in agents.values()]
        columns["Speed amplification, head to tail"] = [" → ".join(f"{g:.3g}" for g in (1, *row)) for row in gains]
    return f"{markdown(list(columns), zip(*columns.values(), strict=True))}\n\n{note}".rstrip()
