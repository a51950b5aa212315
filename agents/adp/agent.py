"""The agent of Cui, Pang and Jiang."""

from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tddp_gym import Gain, Task, Value, validation
from tddp_gym.basis import HistorySpace

from ..io.files import PathLike
from ..learning.fitting import needed_steps
from ..learning.learner import Learner
from .fit import Iterate
from .method import PolicyIteration
from .settings import Settings

_FIGURES = ("cost", "weight_change", "residual", "condition", "discount")


class ADPAgent(Learner):
    """Learns the optimal controller by off-policy, data-driven policy iteration.

    It finds the u = −K0 x(t) − ∫ K1(θ) x(t + θ) dθ with the least ∫ x'Qx + u'Ru dt, by the method of Cui, Pang and
    Jiang; see `iteration.py`.

    Besides the arguments of `Learner`:
    - `degree`: of the polynomials in K1, P1 and P2. By default it is chosen from the data.
    - `threshold`: iteration stops when the value changes by less than this share of its size.
    - `max_iterations`: at one degree, once a gain stabilises.

    After learning, `gain` and `value` hold K0, K1 and P0, P1, P2; `iterates` the way there; `report` the
    verdict; and `delay` the delay in use. From outputs there are only `taps` and `report`.

    >>> ADPAgent("tddp/MetalCutting-v0", seed=0).learn(2_000).report.status
    'good'
    """

    run_name = "ADP"

    def __init__(
        self,
        env: Any,
        *,
        task: Task | None = None,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
        initial_gain: ArrayLike | Literal["task"] | None = "task",
        delay: ArrayLike | Literal["estimate"] | None = None,
        degree: int | None = None,
        threshold: float = 1e-5,
        max_iterations: int = 50,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(
            env,
            task=task,
            seed=seed,
            tensorboard_log=tensorboard_log,
            initial_gain=initial_gain,
            delay=delay,
            tolerance=tolerance,
        )
        self.settings = Settings(
            None if degree is None else validation.count("degree", degree, 0),
            validation.number("threshold", threshold, positive=True),
            validation.count("max_iterations", max_iterations, 2),
        )
        self._logged_iterations = 0
        needed_steps(self.task, self._method)  # Refuses a problem that is too large.

    @property
    def _method(self) -> PolicyIteration:
        return PolicyIteration(self.settings)

    @property
    def iterates(self) -> tuple[Iterate, ...]:
        """Every gain and value on the way to the controller in use."""
        return self.result.details or ()

    @property
    def value(self) -> Value | None:
        """The learned P0, P1 and P2."""
        return self.iterates[-1].value if self.iterates else None

    def _log_outcome(self) -> None:
        super()._log_outcome()
        for iterate in self.iterates if self.report.status != "failed" else ():
            self._logged_iterations += 1
            scalars = {f"policy_iteration/{name}": getattr(iterate, name) for name in _FIGURES}
            self._log(self._logged_iterations, scalars)

    def _store(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._store(header, arrays)
        header |= {"settings": asdict(self.settings), "iterates": [i.gain.space.to_dict() for i in self.iterates]}
        for index, iterate in enumerate(self.iterates):
            arrays[f"iterates/{index}/gain"] = iterate.gain.matrix
            arrays[f"iterates/{index}/value"] = iterate.value.matrix
            arrays[f"iterates/{index}/figures"] = np.array([getattr(iterate, name) for name in _FIGURES])

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._restore(header, arrays)
        self.settings, self._logged_iterations = Settings(**header["settings"]), 0
        iterates = tuple(
            Iterate(
                Gain(space, arrays[f"iterates/{index}/gain"]),
                Value(space, arrays[f"iterates/{index}/value"]),
                *arrays[f"iterates/{index}/figures"].tolist(),
            )
            for index, space in enumerate(map(HistorySpace.from_dict, header["iterates"]))
        )
        self.result = replace(self.result, details=iterates)
