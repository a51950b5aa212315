"""What the agents that learn from data share: they keep the data, fit a controller to them, and adopt it."""

import contextlib
import copy
import warnings
from dataclasses import replace
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from agents.common.analysis.report import (
    DEFAULT_TOLERANCE,
    DEFAULT_TOLERANCE_FROM_OUTPUTS,
    DEFAULT_TOLERANCE_UNDER_LAGS,
    DEFAULT_TOLERANCE_WITHOUT_STAMPS,
    DoubtWarning,
    Report,
)
from agents.common.data import Episode, Trajectories
from agents.common.data.trajectories import known_delay, signal_names
from agents.common.identify.chances import estimate_lags
from agents.common.identify.hidden_lags import with_held_inputs
from agents.common.io.files import PathLike
from agents.common.objective import Objective
from agents.common.result import Result
from agents.logs.cleaning.input_timing import InputTiming
from agents.logs.deploy.c_header import Origin
from agents.logs.fitting import fit_log
from agents.logs.pid.proposal import PID, fit_pid, models_for_pid, require_one_loop
from agents.logs.preparation import prepare, prepare_outputs
from agents.logs.sources import load_signals
from agents.outputs.fitting import fit_outputs
from tddp_gym import Gain, Task, TddpWarning, validation
from tddp_gym.errors import InvalidInputError, LearningError
from tddp_gym.lags import Lags

from .agent import Agent
from .exploration import Explorer
from .fitting import OutputFit, fit, needed_steps
from .method import Method
from .rollout import Rollout
from .trial import tried

Self = TypeVar("Self", bound="Learner")
# This share of a budget tries the controller on the env, unless that leaves too few steps to show anything.
_TRIAL_SHARE, _FEWEST_TRIAL_STEPS = 0.1, 50
# A preview serves until the steps have grown by this factor, so that a callback may predict at every step.
_PREVIEW_GROWTH = 1.1
# If so many times the fewest steps do not meet the rank condition, more will not either.
_MOST_NEEDS = 5


class Learner(Agent):
    """An agent that learns off-policy from all the steps it has recorded. `ADPAgent` describes the arguments.

    `result` is the fit whose controller is in use. A subclass gives the `_method`.
    """

    def __init__(
        self,
        env: Any,
        *,
        task: Task | None = None,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
        initial_gain: ArrayLike | Literal["task"] | None = "task",
        delay: ArrayLike | Literal["estimate"] | None = None,
        tolerance: float | None = None,
        weights: Literal["task", "estimate"] = "task",
    ) -> None:
        super().__init__(env, task=task)
        usual = DEFAULT_TOLERANCE_UNDER_LAGS if self.task.action_memory else DEFAULT_TOLERANCE
        usual = DEFAULT_TOLERANCE_FROM_OUTPUTS if self.task.outputs_only else usual
        usual = usual if self.task.stamps else DEFAULT_TOLERANCE_WITHOUT_STAMPS
        self.tolerance = usual if tolerance is None else validation.number("tolerance", tolerance, positive=True)
        if not (isinstance(initial_gain, str) and initial_gain == "task"):
            self.task = replace(self.task, initial_gain=initial_gain)  # type: ignore[arg-type]
        if delay is not None:
            self.task = replace(self.task, delay=known_delay(delay))
        if not self.task.outputs_only:
            self.task.require_window_covers(self.task.delays)
        self._configure(seed=seed, tensorboard_log=tensorboard_log)
        self._set_up(task_is_envs=task is None or env is None)
        if self.task.initial_gain is not None:
            self.use(Gain.from_kernel(self.task.initial_gain))
        if not isinstance(weights, str) or weights not in ("task", "estimate"):
            raise InvalidInputError.about("weights", f'must be "task" or "estimate", got {weights!r:.80}.')
        if weights == "estimate":
            if self.task.outputs_only:
                raise InvalidInputError("The weights can be estimated only where the whole state is measured.")
            self._goal["estimate_weights"] = True

    def _set_up(self, task_is_envs: bool) -> None:
        self._task_is_envs = task_is_envs
        self.delay = self.task.delay
        self.report = Report("failed", ("Nothing has been learned yet; call learn().",))
        self.result = Result(self.task, self.report)
        self._episodes: list[Episode] = []
        self._age_changes: Any = 0
        self._names = ((), ()) if self._link is None else self._link.names()
        self._explorer: Explorer | None = None
        self._preview: Any = None
        self._preview_due = 0.0
        self._goal: dict[str, Any] = {}
        self._source = ""

    @property
    def _method(self) -> Method:
        raise NotImplementedError

    @property
    def signal_names(self) -> tuple[str, ...]:
        return signal_names(self.task.n_states, self.task.n_inputs, *self._names)

    @property
    def data(self) -> Trajectories:
        """Every step recorded so far."""
        fresh, counts = ([], 0) if self._explorer is None else self._explorer.recorded()
        runs = (*self._episodes, *fresh)
        # An env's steps have no measured disturbances.
        measured = self.disturbance_names if all(run.disturbances is not None for run in runs) else ()
        changes = self._age_changes + counts if self.task.action_memory and runs else None
        return Trajectories(runs, self.task.dt, *self._names, disturbance_names=measured, age_changes=changes)

    def _lags(self) -> Lags:
        return estimate_lags(self.data.age_changes)

    def _keep(self, data: Trajectories) -> None:
        self._episodes, self._names = list(data.episodes), (data.state_names, data.input_names)
        self._age_changes = 0 if data.age_changes is None else data.age_changes

    @property
    def input_delay(self) -> float | tuple[float, ...]:
        """The dead time in seconds, as given or estimated."""
        return self.result.task.input_delay

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        before = self._link
        super().set_env(env)
        plants = [link and link.optional("nominal_system") for link in (before, self._link)]
        if self._episodes and all(plants) and plants[0] != plants[1]:
            warnings.warn(
                "The new env has another plant, and learn() fits one controller to the old data and the new. "
                "To learn the new plant alone, make a new agent.",
                TddpWarning,
                stacklevel=2,
            )

    def _fit(self, from_outputs: OutputFit = fit_outputs) -> Result:
        return fit(self.data, Objective(self.task, self.tolerance, **self._goal), self._method, from_outputs)

    def _consider(self, result: Result) -> None:
        """Put the result to use unless it failed. Either way `report` is its verdict."""
        self.report = result.report
        if not result.usable:
            return
        self.result, self.gain, self.delay, self._policy = result, result.gain, result.task.delay, result.policy
        if result.taps is not None:
            self._taps = result.taps
        if self._goal.get("estimate_weights"):
            self.task = replace(self.task, Q=result.task.Q, R=result.task.R)
        self.feedforward = None if result.feedforward is None else result.feedforward.blocks
        if self.task.outputs_only:
            # From here on, envs and stored files rely on the window and the weights.
            self.task, self._goal = result.task, self._goal | {"fixed_window": True, "choose_R": False}

    def _conclude(self, result: Result) -> None:
        """Warn of every doubt, and raise if there is no learned controller to keep."""
        self._consider(result)
        problems = " ".join(result.report.problems)
        for notice in result.notices:
            warnings.warn(notice, TddpWarning, stacklevel=3)
        if not self.result.usable:
            raise LearningError(problems)
        if problems:
            kept = "" if result.usable else " The previous controller is kept."
            warnings.warn(problems + kept, DoubtWarning, stacklevel=3)
        self._log_outcome()

    def _log_outcome(self) -> None:
        scalars = {"train/residual": self.report.residual, "train/estimated_excess": self.report.estimated_excess}
        self._log(self.num_timesteps, scalars)
        self.logger.info(self.report)

    def preview(self: Self) -> Self:
        """During `learn`, a copy that has learned from the data so far; at other times the agent itself.

        `predict`, `control` and `save` use it. The agent stays as it is, so no callback can change the outcome.
        """
        if self._explorer is None:
            return self
        self._explorer.suspect_other_use()
        if self.num_timesteps >= self._preview_due:
            # Starting from the last preview keeps its controller if this fit fails, as a second `learn` would.
            self._preview = twin = copy.copy(self._preview or self)
            twin._preview, twin._preview_due, twin.num_timesteps = twin, np.inf, self.num_timesteps
            twin._consider(twin._fit())
            due = max(_PREVIEW_GROWTH * self.num_timesteps, self.num_timesteps + 1)
            self._preview_due = min(due, self._total_timesteps) if self.num_timesteps < self._total_timesteps else due
        return self._preview

    def learn(
        self: Self,
        total_timesteps: int = 2_000,
        callback: Any = None,
        progress_bar: bool = False,
        *,
        log_interval: int | Literal["auto"] | None = "auto",
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = False,
    ) -> Self:
        """Explore in short episodes, try the controller, and fit it to all the steps that were ever recorded.

        After Ctrl-C, it learns from the steps so far before the `KeyboardInterrupt` goes on.

        Args:
            total_timesteps: the steps to add, of which the last tenth try the controller. While the rank condition
                fails, more are taken, with a warning.
            callback: an SB3 callback, a function of `(locals, globals)`, or a list of them.
            progress_bar: whether to show one.
            log_interval: the episodes between logs. "auto" logs about 50 times, and None leaves it to callbacks.
            tb_log_name: the name of the TensorBoard run.
            reset_num_timesteps: start the count and the log anew. The data are kept.

        Returns:
            The agent, with the verdict as its `report`. Each doubt is also a warning.

        Raises:
            LearningError: if the data confirm no controller, and there is no earlier one to keep.
        """
        link, budget, recorded = self._env(), validation.count("total_timesteps", total_timesteps), self.data.steps
        # Every copy of the env waits out the input delay before its steps show an input's effect.
        fewest, most = self._steps_allowed(budget)
        if recorded + budget < (needed := fewest + link.num_envs * self.task.inputs_in_flight):
            raise LearningError(
                f"{budget:,} steps are too few to learn from: the rank condition needs at least {needed:,}. "
                f"Raise total_timesteps; {max(10 * needed, 2_000):,} is a good start."
            )
        # Earlier steps change the seed, so that a loaded agent does not repeat its episodes.
        seed = None if self.seed is None else self.seed + 1_000_003 * recorded
        knows_weights = not self._goal.get("estimate_weights")
        explorer = Explorer(link, self.task, seed, compare_unwrapped=self._task_is_envs, knows_weights=knows_weights)
        rollout = Rollout(self, explorer.steps(self._taps, budget), callback, log_interval)
        self._start_run(budget, tb_log_name, reset_num_timesteps)
        self._explorer, self._preview_due = explorer, 0.0
        try:
            with rollout.running(budget, progress_bar, tb_log_name or self.run_name):
                try:
                    result = self._explore(rollout, explorer, budget, most)
                finally:
                    self._keep(self.data)
                    self._explorer = self._preview = None
                self._consider(result)
            self._conclude(result)
        finally:
            self._explorer = None
            self._end_run()
        return self

    def _steps_allowed(self, budget: int) -> tuple[int, int]:
        """The smallest budget, and the most steps that are taken while the rank condition fails."""
        needed = needed_steps(self.task, self._method)
        if self._method.collects_until_rank:
            return 0, max(2 * budget, _MOST_NEEDS * needed)
        return needed, 2 * budget

    def _collect(self, rollout: Rollout, explorer: Explorer, budget: int) -> None:
        """Explore, and spend the last steps on trying the controller that the earlier ones give."""
        rollout.advance_to(budget - round(_TRIAL_SHARE * budget))
        if (left := (budget - rollout.steps) // self.n_envs - 1) >= _FEWEST_TRIAL_STEPS and not rollout.stopped:
            with contextlib.suppress(LearningError):
                if (provisional := self._fit()).usable:
                    explorer.try_out(provisional.acting(), left)
        rollout.advance_to(budget)

    def _explore(self, rollout: Rollout, explorer: Explorer, budget: int, most: int) -> Result:
        try:
            self._collect(rollout, explorer, budget)
        except KeyboardInterrupt:
            # Callers catch this in order to save, and expect what has been learned so far.
            with contextlib.suppress(LearningError):
                self._conclude(self._fit())
            raise
        result = self._fit()
        notices: tuple[str, ...] = ()
        while result.report.lacks_rank and not rollout.stopped and rollout.steps < most:
            rollout.advance_to(min(rollout.steps + max(most // 8, 1), most))
            result = self._fit()
            notices = (f"The rank condition failed after {budget:,} steps, so {rollout.steps:,} were taken.",)
        if rollout.stopped and result.report.status == "failed":
            problems = (f"A callback stopped learning after {rollout.steps:,} steps.", *result.report.problems)
            result = replace(result, report=replace(result.report, problems=problems))
        result = replace(result, notices=(*notices, *result.notices))
        return self._tried(result, explorer) if result.usable else result

    def _tried(self, result: Result, explorer: Explorer) -> Result:
        return replace(result, report=tried(result, explorer, with_held_inputs(self.task, self.data), self.tolerance))

    @classmethod
    def from_data(
        cls: type[Self],
        data: Any = None,
        inputs: Any = None,
        *,
        outputs: Any = None,
        setpoints: Any = None,
        disturbances: Any = None,
        track: bool = False,
        speed: float = 1.0,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        delay: ArrayLike | Literal["estimate"] | None = None,
        dt: float | None = None,
        window: float | None = None,
        input_delay: ArrayLike | Literal["estimate"] = 0.0,
        max_input: float | None = None,
        task: Task | None = None,
        input_timing: InputTiming | None = None,
        keep_spikes: bool = False,
        **options: Any,
    ) -> Self:
        """Learn from recorded data, with no env.

        Args:
            data: an array of states (rows, n), or a list of them; `Trajectories`; the path of an NPZ file; or a Minari
                data set or its id. With a data frame, the inputs, outputs, set points and disturbances are names of
                its columns.
            inputs: (rows, m), with arrays. Row k's input is held until row k + 1.
            outputs: in place of `data` and in any of its forms, where the whole state is not measured. They need no
                delay, and Q and R are chosen unless given.
            setpoints: those of the loop that ran during the log, in the shape of the outputs.
            disturbances: measured ones (rows, q). They enter the fit, and the controller feeds them forward.
            track: whether the controller is to hold the outputs at set points. It does so if the log has any.
            speed: from outputs, above 1 for a faster controller and below 1 for a gentler one.
            Q, R: the weights in the cost x'Qx + u'Ru.
            delay, input_delay: in seconds, or "estimate". With an `input_delay`, `delay` defaults to none.
            dt: the seconds between rows, with arrays.
            window: bounds the search for an estimated delay, or from outputs the controller's memory.
            max_input: only scales `predict`. The default is the largest recorded input.
            task: fills in what is not given. The default is the data's own.
            input_timing: "precedes" if row k holds the input that led to it. Left open, the data are checked for that.
            keep_spikes: leave isolated spikes in the states. Otherwise they are replaced, with a warning.
            options: go to the constructor.

        Returns:
            The agent, with the verdict as its `report`. Each doubt is also a warning.

        Raises:
            LearningError: if the data confirm no controller as stable.

        Example:
            >>> random = np.random.default_rng(0)
            >>> u = random.choice([-1.0, 1.0], 60).repeat(10)
            >>> y = lfilter([0, 0, 0, 0.2], [1, -0.9], u) + random.normal(0, 0.02, 600)
            >>> agent = ADPAgent.from_data(outputs=y, inputs=u, dt=1, track=True)
            >>> round(agent.report.process.gain, 1)
            2.0
        """
        others = {"setpoints": setpoints, "disturbances": disturbances}
        data = load_signals(data, inputs, outputs, others, dt=dt, task=task)
        # Naming set points means holding them.
        track = track or (data.episodes[0].setpoints is not None and data.n_inputs >= data.n_states)
        given = {"Q": Q, "R": R, "window": window, "max_input": max_input}
        cleaning: dict[str, Any] = {"input_timing": input_timing, "keep_spikes": keep_spikes}
        if outputs is not None or getattr(task or data.task, "outputs_only", False):
            if delay is not None or isinstance(input_delay, str) or np.any(input_delay):
                raise InvalidInputError("With outputs, every delay is learned; leave out `delay` and `input_delay`.")
            task, data, goal = prepare_outputs(data, task, given, track=track, speed=speed, **cleaning)
        elif setpoints is not None or data.disturbance_names:
            raise InvalidInputError("`setpoints` and `disturbances` go with `outputs`: name the signals to be held.")
        elif track or speed != 1:
            raise InvalidInputError("`track` and `speed` go with `outputs`: name the signals that are to be held.")
        else:
            goal, (task, data) = {}, prepare(data, task, given, delay=delay, input_delay=input_delay, **cleaning)
        agent = cls(None, task=task, **options)
        agent._keep(data)
        agent._goal, agent._source = agent._goal | goal, data.source or "recorded data"
        agent.track, agent.disturbance_names = bool(track), data.disturbance_names
        agent._start_run()
        try:
            agent._conclude(agent._fit(fit_log))
        finally:
            agent._end_run()
        return agent

    def pid(self, derivative: bool = True, *, dt: float | None = None, speed: float | None = None) -> PID:
        """The PID, or without `derivative` the PI, with the least error after a load at the input.

        It keeps the bounds of the agent's own controller, on every plant that the data leave possible. Where the
        tuning that ran is known, the result is a first step from it, of at most twice its gains. Its `best` has no
        such bound.

        Args:
            derivative: whether it may have one.
            dt: the seconds between its steps. The default is the log's period.
            speed: as for `from_data`. The default is the agent's.

        Returns:
            The gains, with their margins, their doubts, and the tuning that ran during the log.

        Raises:
            LearningError: if the data confirm no such controller as stable.
        """
        require_one_loop(self.task.n_states, self.task.n_inputs)
        period = self.task.dt if dt is None else validation.number("dt", dt, positive=True)
        speed = self._goal.get("speed", 1.0) if speed is None else validation.number("speed", speed, positive=True)
        models = self.result.models if self.track else None
        if models is None:
            models = models_for_pid(self.data)
            self.result = replace(self.result, models=models) if self.track else self.result
        full = -self._weights_by_lag() if self.track else None
        objective = Objective(self.task, self.tolerance, track=True, speed=speed)
        pid = fit_pid(replace(self.data, source=self._origin().source), objective, models, full, period, derivative)
        if new := [problem for problem in pid.problems if problem not in self.report.problems]:
            warnings.warn(" ".join(new), TddpWarning, stacklevel=2)
        return pid

    def _origin(self) -> Origin:
        report = self.preview().result.report
        return Origin(self._source or super()._origin().source, report.status, report.problems)

    def _store(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        header |= {
            "seed": self.seed,
            "delay": self.delay,
            "input_delay": self.input_delay,
            "report": self.report.to_dict(),
        }
        header |= {
            "status_in_use": self.result.report.status,
            "task_is_envs": self._task_is_envs,
            "tolerance": self.tolerance,
            "goal": self._goal,
            "source": self._source,
        }
        if self.data.episodes:
            arrays |= {f"data/{name}": array for name, array in self.data.to_arrays().items()}

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self._configure(seed=header["seed"])
        self._set_up(header["task_is_envs"])
        self.delay = replace(self.task, delay=header["delay"]).delay
        self.report = Report.from_dict(header["report"])
        self.tolerance = DEFAULT_TOLERANCE if header["version"] == 1 else header["tolerance"]
        self._goal, self._source = header.get("goal", {}), header.get("source", "")
        in_use = self.report if self.report.status == header["status_in_use"] else Report(header["status_in_use"])
        task = replace(self.task, delay=self.delay, input_delay=header.get("input_delay", self.task.input_delay))
        self.result = Result(task, in_use, self._taps, self.gain)
        stored = {name.removeprefix("data/"): array for name, array in arrays.items() if name.startswith("data/")}
        if stored or self.result.usable:
            # Before version 5, files did not list their arrays.
            needs = {"age_changes": task.action_memory, "turns": task.n_phases}
            missing = [name for name, is_needed in needs.items() if is_needed and name not in stored]
            if missing and header["version"] < 5:
                raise KeyError(f"data/{missing[0]}.npy is missing")
            self._keep(Trajectories.from_arrays(stored))
