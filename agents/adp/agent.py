"""The agent of Cui, Pang and Jiang."""

from dataclasses import asdict
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tddp_gym import Gain, Task, Value, validation
from tddp_gym.basis import HistorySpace
from tddp_gym.errors import InvalidInputError

from ..data import Trajectories
from ..io.files import PathLike
from ..learning.learner import Candidate, Learner
from .degree import DEGREES, fit_best_degree
from .fitting import MAX_UNKNOWNS, Iterate, Settings, space_of, unknowns
from .verdict import judge

_FIGURES = ("cost", "weight_change", "residual", "condition", "discount")


class ADPAgent(Learner):
    """Learns the optimal controller by off-policy, data-driven policy iteration.

    Besides the arguments of `Learner`:
    - `degree`: of the polynomials in K1, P1 and P2. By default it is chosen from the data.
    - `threshold`: iteration stops when the weights change by less than this share of their size.
    - `max_iterations`: for one degree and discount.

    After learning, `gain` and `value` hold K0, K1 and P0, P1, P2; `iterates` the way there; `report` the
    verdict; and `delay` the delay in use.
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
    ) -> None:
        super().__init__(
            env, task=task, seed=seed, tensorboard_log=tensorboard_log, initial_gain=initial_gain, delay=delay
        )
        self.settings = Settings(
            None if degree is None else validation.count("degree", degree, 0),
            validation.number("threshold", threshold, positive=True),
            validation.count("max_iterations", max_iterations, 2),
        )
        self.iterates: tuple[Iterate, ...] = ()
        self._logged_iterations = 0
        if (count := self._needed_steps()) > MAX_UNKNOWNS:
            raise InvalidInputError(
                f"This problem has {count:,} unknowns; the limit is {MAX_UNKNOWNS:,}. "
                "Use a lower degree, fewer states or fewer distinct delays."
            )

    @property
    def value(self) -> Value | None:
        """The learned P0, P1 and P2."""
        return self.iterates[-1].value if self.iterates else None

    def _minimum_steps(self, task: Task) -> int:
        return unknowns(space_of(task, DEGREES[0] if self.settings.degree is None else self.settings.degree))

    def _fit(self, task: Task, data: Trajectories) -> Candidate:
        fit = fit_best_degree(task, data, self.settings)
        notice = "The initial gain does not stabilise the plant, or only barely; learning started without it."
        notices = (notice,) if fit.rejected_initial_gain else ()
        if not fit.converged:
            return Candidate(judge(fit), notices=notices)
        return Candidate(judge(fit), fit.taps, fit.gain, notices, lambda: setattr(self, "iterates", fit.iterates))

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
        self.iterates = tuple(
            Iterate(
                Gain(space, arrays[f"iterates/{index}/gain"]),
                Value(space, arrays[f"iterates/{index}/value"]),
                *arrays[f"iterates/{index}/figures"].tolist(),
            )
            for index, space in enumerate(map(HistorySpace.from_dict, header["iterates"]))
        )
