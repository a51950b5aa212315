"""From a log of outputs to a controller, its feedforward and its verdict."""

from collections.abc import Iterator
from dataclasses import replace

from agents.common.data import Trajectories
from agents.common.objective import Objective
from agents.common.result import Result
from agents.outputs.fitting import design, most_samples
from agents.outputs.models import Models, identify_env
from agents.outputs.regulator import Solver
from tddp_gym.errors import LearningError

from .disturbances import identify_disturbed
from .feedforward import FeedforwardDesign
from .feeding_forward import feedforward_for
from .identification import identify_log
from .replay import Replay, replayed


def models_of(data: Trajectories, samples: int, track: bool, is_envs: bool = False) -> tuple[Models, Replay | None]:
    """Return the models that explain the log and reproduce its loop, and the replay of that loop if there is one."""
    identify = identify_env if is_envs else identify_log
    if data.disturbance_names:
        return identify_disturbed(data, lambda whole: identify(whole, samples, track), track), None
    models = identify(data, samples, track)
    try:
        return replayed(data, models)
    except LearningError as error:
        raise LearningError(" ".join([str(error), *models.log_doubts])) from None


def _notices(models: Models, feedforward: FeedforwardDesign | None) -> Iterator[str]:
    for name, left in zip(models.data.disturbance_names, feedforward.left if feedforward else (), strict=True):
        if left >= 1:
            yield f"The data do not show the effect of {name} well enough, so it is not fed forward."
    if models.stride > 1:
        yield (
            f"The plant is slow for a row every {models.data.dt / models.stride:g} s, so it was fitted to the means "
            f"of {models.stride} rows. The controller still runs at every row."
        )


def fit_log(data: Trajectories, objective: Objective, solver: Solver) -> Result:
    """It raises LearningError if the log gives no controller."""
    models, replay = models_of(data, most_samples(data, objective), objective.track, objective.fixed_window)
    result = design(models, objective, solver)
    assert result.models is not None
    assert result.control_law is not None
    feedforward = feedforward_for(result.models, result.control_law)
    return replace(result, feedforward=feedforward, notices=tuple(_notices(models, feedforward)), replay=replay)
