"""The agent of Cui, Pang and Jiang."""

import warnings
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tddp_gym import Gain, Task, Value, validation
from tddp_gym.basis import HistorySpace
from tddp_gym.errors import InvalidInputError
from tddp_gym.validation import Array

from ..io.files import PathLike
from ..learning.learner import Candidate, Learner
from ..learning.survey import Survey
from .coordinates import history_space
from .degree import choose_degree, negligible_excess
from .fit import Iterate, steps_needed
from .iteration import policy_iteration
from .report import own_report
from .settings import DEGREES, MAX_COORDINATES, Settings
from .superposition import Steps

_FIGURES = ("cost", "weight_change", "residual", "condition", "discount")


class ADPAgent(Learner):
    """Learns the optimal controller by off-policy, data-driven policy iteration.

    Besides the arguments of `Learner`:
    - `degree`: of the polynomials in K1, P1 and P2. By default it is chosen from the data.
    - `threshold`: iteration stops when the value changes by less than this share of its size.
    - `max_iterations`: at one degree, once a gain stabilises.

    After learning, `gain` and `value` hold K0, K1 and P0, P1, P2; `iterates` the way there; `report` the
    verdict; and `delay` the delay in use. From outputs there are only `taps` and `report`.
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
        self.iterates: tuple[Iterate, ...] = ()
        self._logged_iterations = 0
        self._needed_steps()  # Refuses a problem that is too large.

    @property
    def value(self) -> Value | None:
        """The learned P0, P1 and P2."""
        return self.iterates[-1].value if self.iterates else None

    def _minimum_steps(self, task: Task) -> int:
        degree = self.settings.degree
        # Choosing the degree takes at least two.
        first, second = (history_space(task, lowest if degree is None else degree) for lowest in DEGREES[:2])
        if second.size > MAX_COORDINATES:
            raise InvalidInputError(
                f"{task.n_states} states and their history make {second.size:,} coordinates; ADP's limit is "
                f"{MAX_COORDINATES}. Use fewer states, a lower degree or fewer distinct delays."
            )
        return steps_needed(first)

    def _fit(self, survey: Survey) -> Candidate:
        task = survey.task
        with warnings.catch_warnings():
            # SciPy warns of the nearly singular Lyapunov equations of a gain that fails; the report says so.
            warnings.simplefilter("ignore", RuntimeWarning)
            fit, excess = choose_degree(survey, self.settings)
        notice = "The initial gain does not stabilise the plant, or only barely; learning started without it."
        rejected = task.behaviour_gain.any() and fit.iterates and fit.iterates[0].discount
        notices = (notice,) if rejected else ()
        report = own_report(survey, fit, excess)
        if fit.optimum is None:
            return Candidate(report, notices=notices)
        used = fit.optimum.worth_a_gain(negligible_excess(task))
        gain, held = (fit.optimum.coordinates.gain(K * used) for K in (fit.optimum.continuous, fit.optimum.held))
        report = replace(report, directions=(int(used.sum()), gain.space.size))
        return Candidate(report, held.taps(task), gain, notices, lambda: setattr(self, "iterates", fit.iterates))

    def _window_gain(self, transition: Array, weight: Array) -> tuple[Array, int]:
        """The same iteration, on the steps that start from each unit vector of the window's state and the input."""
        steps = Steps.between_samples(transition, weight)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            path, converged = policy_iteration(steps.held(), 0 * transition[:, len(transition) :].T, self.settings, 1.0)
        if not converged:
            raise np.linalg.LinAlgError("Policy iteration found no stabilising gain.")
        return steps.at_start(path[-1].improved), len(path)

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
