"""Training an agent while scoring it at steps that are evenly spaced on a log axis."""

import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

from agents.env_spec import EnvSpec
from agents.evaluation import Score, evaluate, optimal_score
from tddp_gym.errors import LearningError, TddpWarning

from .comparison import reference_label
from .registry import Usage, accepts


def train_and_score(
    agent: Any,
    usage: Usage,
    steps: int,
    score: Callable[[int], Score],
    progress_bar: bool = False,
    clock: Callable[[], float] = time.perf_counter,
    refusal: Callable[[str], None] | None = None,
    curve: bool = True,
) -> tuple[Score, float]:
    """Learn for `steps`, calling `score(steps so far)` at the end, and for a `curve` on the way.

    Returns the last score and the seconds of `clock` spent learning, without those spent scoring. If a learner finds
    no controller, that is an error unless `refusal` takes the cause.
    """
    ticks = (share * 10**power for power in itertools.count(1) for share in (10, 15, 20, 30, 50, 70))
    checkpoints = (tick for tick in ticks if tick >= steps / 300)
    due, scoring = next(checkpoints), 0.0

    def checkpoint(*_: Any) -> bool:
        nonlocal due, scoring
        if curve and due <= usage.num_timesteps < steps:
            start = clock()
            score(usage.num_timesteps)
            scoring += clock() - start
            due = next(tick for tick in checkpoints if tick > usage.num_timesteps)
        return True

    extras = {"callback": checkpoint, "progress_bar": progress_bar}
    start = clock()
    try:
        if steps:
            agent.learn(steps, **{name: value for name, value in extras.items() if accepts(agent.learn, name)})
    except LearningError as error:
        # Too small a budget is the user's mistake, and no result.
        if refusal is None or not usage.num_timesteps:
            raise
        refusal(str(error))
    seconds = clock() - start - scoring
    return score(usage.num_timesteps), seconds


def train_with_curve(agent: Any, usage: Usage, steps: int, env: EnvSpec, episodes: int, curve: bool = True) -> float:
    """Train under a progress bar, adding the scores to the agent's own TensorBoard run. Returns the seconds."""
    reference = optimal_score(env, episodes) if reference_label(env) else None
    if reference is not None and reference.flaw:
        warnings.warn(reference.flaw, TddpWarning, stacklevel=2)

    def score(step: int) -> Score:
        result = evaluate(agent, env, episodes)
        if (logger := getattr(agent, "logger", None)) is not None:
            logger.record("eval/mean_reward", -result.costs.mean())
            if reference is not None:
                logger.record("eval/excess_cost", result.excess_over(reference))
            logger.dump(step)
        return result

    seconds = train_and_score(agent, usage, steps, score, progress_bar=True, curve=curve)[1]
    if hasattr(agent, "logger"):
        agent.logger.close()
    return seconds
