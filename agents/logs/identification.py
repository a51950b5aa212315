"""From a log to the models of its plant, allowing for how the log was recorded and for a faulty actuator."""

from collections.abc import Iterator
from dataclasses import replace

from agents.common.data import Trajectories
from agents.common.data.step_tests import has_sharp_moves, is_step_test, with_rest_before
from agents.common.io.progress import STAGES
from agents.outputs.models import Models, identify
from agents.outputs.output_arx import fit_output_arx
from agents.outputs.process_model import ProcessModel, fit_process
from agents.outputs.timescale import MOST_LAGS, choose_stride, usual_lags
from agents.outputs.window import CLEAR_EFFECT, FEEDBACK_ONLY, LEAST_EXCITATION, STEP_THE_SET_POINT, require_usable
from tddp_gym.errors import LearningError

from .actuator_faults import Fault, Stiction, behind, find_fault
from .cleaning.averaging import averaged
from .cleaning.compression import dithered, find_compression
from .cleaning.feedback import holds_its_set_points, moves_its_set_points

# Below these fits, a model is refused and in doubt.
_NO_FIT, _POOR_FIT = 0.15, 0.4
_LARGER_STEPS = "Make the set point's steps larger or more frequent, or put the loop in manual and step the input."


class _Log:
    """A log that is ready to be fitted. The straight lines of a compression get back some noise."""

    def __init__(self, data: Trajectories) -> None:
        require_usable(data)
        self.compressions, self.is_step_test = find_compression(data), is_step_test(data)
        data = dithered(data, self.compressions)
        rested = with_rest_before(data, max(data.steps // 2, MOST_LAGS)) if self.is_step_test else None
        self.data, self.is_from_rest = rested or data, rested is not None

    def fitted(self, fault: Fault | None = None) -> tuple[Trajectories, int, ProcessModel | None]:
        """Return the means of the rows behind the actuator, how many rows each is of, and their process model."""
        data = behind(fault, self.data)
        stride = choose_stride(data)
        inflation = max([stride, *(compression.spacing for compression in self.compressions)]) / stride
        STAGES.info("Fitting the process model")
        means = averaged(data, stride)
        return means, stride, fit_process(means, self.is_from_rest, inflation)

    def doubts(self, fault: Fault | None) -> Iterator[str]:
        """Yield what the log shows that a linear model of it leaves out, each with its remedy."""
        data, names = self.data, self.data.signal_names
        if self.is_step_test:
            rest = "at rest before it, " if self.is_from_rest else ""
            yield (
                f"The log is a step test. The plant is taken to have been {rest}linear and free of drifting loads, and "
                "to do nothing fast that the step did not show. To be surer, switch each input between two levels at "
                f"random, about every {data.dt * max(data.steps // 50, 1):.2g} s, for five times as long as this test."
            )
        for compression in self.compressions:
            yield (
                f"{names[compression.column]} runs in straight lines between about one in {compression.spacing:.2g} "
                "readings, as after a historian's compression. That hides how soon it responds. "
                "Export it with the compression off."
            )
        if fault is not None:
            yield fault.described(names[-1])


def _refusal(error: LearningError, data: Trajectories, fault: Fault | None) -> LearningError:
    cause = str(error).replace(STEP_THE_SET_POINT, _LARGER_STEPS) if moves_its_set_points(data) else str(error)
    return LearningError(cause if fault is None else f"{fault.described(data.signal_names[-1])} {cause}")


def _only_cycles(log: Trajectories, means: Trajectories) -> bool:
    """Tell whether nothing but feedback moves the input. Behind a sticky valve, its jumps would pass for a test."""
    if log.episodes[0].setpoints is not None:
        return not moves_its_set_points(log)
    arx = fit_output_arx(means, usual_lags(means))
    return arx.excitation < LEAST_EXCITATION or arx.effects.min() < CLEAR_EFFECT


def with_any_fault(error: LearningError, data: Trajectories) -> LearningError:
    """Return the refusal of a log, preceded by any fault of the actuator. That may be why its loop cycles."""
    try:
        process = _Log(data).fitted()[2] if len(data.signal_names) == 2 else None
    except LearningError:
        return error
    return _refusal(error, data, find_fault(process, may_cycle=True)[0])


def identify_log(data: Trajectories, samples: int, track: bool) -> Models:
    """Return the models for a controller that reads up to `samples` rows. They are of the plant behind the actuator.

    It raises LearningError if the log does not show the plant.
    """
    log = _Log(data)
    means, stride, process = log.fitted()
    fault, rivals = find_fault(process, may_cycle=holds_its_set_points(data))
    if isinstance(fault, Stiction) and _only_cycles(data, means):
        raise _refusal(LearningError(FEEDBACK_ONLY), data, fault)
    if fault is not None:
        means, stride, process = log.fitted(fault)
    if process is not None:
        extremes = [] if fault is None else fault.extremes(process.paths, means.dt)
        process = replace(process, rivals=(*rivals, *extremes))
    try:
        models = identify(means, samples, track, process, stride)
    except LearningError as error:
        raise (_refusal(error, data, fault) if fault else with_any_fault(error, data)) from None
    doubts = list(log.doubts(fault))
    # A test signal lets the ARX model stand alone. Otherwise feedback can make nonsense look like a plant.
    if process is not None and not has_sharp_moves(means) and (fit := process.least_fit) < _POOR_FIT:
        problem = f"The model explains only {fit:.0%} of the output's motion, so loads may drown the input's effect."
        if fit < _NO_FIT:
            raise _refusal(LearningError(f"{problem} {STEP_THE_SET_POINT}"), data, fault)
        doubts.append(f"{problem} Larger steps of the input or of the set point would show more.")
    return replace(models, step_test=log.is_step_test, log_doubts=tuple(doubts))
