"""A step of the set point of the size that is usual in a log, and what a loop does after it within its limits."""

from dataclasses import dataclass

import numpy as np

from agents.common.data import Trajectories
from tddp_gym.validation import Array

from .deploy.sampled import SampledController

# A set point that changes by this share of its range within a row makes a step.
_STEP = 0.1


@dataclass(frozen=True, eq=False)
class UsualStep:
    """Each set point's step has its entry of `sizes`. Before it, the plant is steady under the `inputs`."""

    sizes: Array
    inputs: Array

    @classmethod
    def of(cls, log: Trajectories) -> "UsualStep":
        """Take the median step of each set point. Where there is none, take its output's deviation."""
        outputs, inputs = np.hsplit(log.stacked(), [log.n_states])
        sizes = outputs.std(0)
        if all(run.setpoints is not None for run in log.episodes):
            setpoints = np.vstack([run.parts["setpoints"] for run in log.episodes])
            for index, moves in enumerate(np.abs(np.diff(setpoints, axis=0)).T):
                if len(steps := moves[moves > _STEP * np.ptp(setpoints[:, index])]):
                    sizes[index] = np.median(steps)
        return cls(np.array([float(f"{size:.2g}") for size in sizes]), np.median(inputs, axis=0))

    def response(self, plant: Array, controller: SampledController, output: int, steps: int) -> Array:
        """Return the changes of the outputs and the inputs (steps, signals) after one set point's step up.

        `plant` has the weights of `loop_of`, at the controller's period.
        """
        lags, p, signals = plant.shape
        controller.reset(np.zeros(p), self.inputs)
        rows, setpoint = np.zeros((lags + steps, signals)), self.sizes * (np.arange(p) == output)
        oldest_first = plant[::-1].swapaxes(0, 1).reshape(p, -1)
        for row in range(lags, lags + steps):
            rows[row, :p] = oldest_first @ rows[row - lags : row].ravel()
            rows[row, p:] = controller(rows[row, :p], setpoint) - self.inputs
        return rows[lags:]

    def saturation(self, moves: Array, limits: Array, names: tuple[str, ...]) -> str | None:
        """Return the end of a warning if a step up or down needs an input beyond its limits.

        `moves` (steps, inputs, set points) are the inputs after a step of 1 without limits. `names` are the signals'.
        """
        farthest, (low, high) = np.abs(moves).max(0) * self.sizes, limits
        room = np.minimum(high - self.inputs, self.inputs - low)
        if not (farthest > room[:, None]).any():
            return None
        moved, stepped = np.unravel_index(np.argmax(farthest - room[:, None]), farthest.shape)
        return (
            f"a usual step of {self.sizes[stepped]:g} in the set point of {names[stepped]} saturates "
            f"{names[len(self.sizes) + moved]}: it asks for a move of {farthest[moved, stepped]:.3g} from "
            f"{self.inputs[moved]:.3g}, and the limits are {low[moved]:g} and {high[moved]:g}. The response is then "
            "slower than without limits. Ramp the set point, or lower `speed`."
        )
