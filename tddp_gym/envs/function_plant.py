"""A plant from one function: `register_plant`."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, make_dataclass, replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from .. import envs, validation
from ..core.plant import Plant, Step
from ..core.rules import STATE_LIMIT, has_settled
from ..core.simulation import Simulation
from ..core.step_map import Channels, StepMap
from ..errors import InvalidInputError, TddpWarning
from ..system import DelaySystem
from ..validation import Array
from .equation import Equation
from .keywords import Keyed
from .linear_delay import ScaledStartsEnv

# The pieces of a step are halved until the error is below the first share, or until a step has so many coefficients.
# A larger error is announced, and one beyond the second share is refused.
_ACCURATE, _USELESS, _MOST_COEFFICIENTS = 1e-6, 3e-2, 200
_TRIAL_STEPS, _TRIAL_RUNS, _ESCAPE_STEPS = 40, 16, 10
# A step is rough if the highest polynomial in its forcing moves a state by this share of its size.
_ROUGH = 3e-3
_HUGE = 1e100


def _warn(problem: str) -> None:
    warnings.warn(f"{problem} A smaller dt or a smoother slope helps.", TddpWarning, stacklevel=2)


@dataclass(kw_only=True, eq=False, repr=False)
class FunctionEnv(ScaledStartsEnv):
    """The plant x' = slope(x, delayed, u) of `register_plant`. States and inputs are deviations from its equilibrium.

    ## Arguments
    Those of `LinearDelayEnv` without `system`, the delays `tau`, and `input_delay`.
    """

    equation: ClassVar[Equation]
    parameter_names = ("tau",)
    is_linear = False
    forcing_reads_parameters = False
    _has_warned = False

    tau: ArrayLike = ()
    input_delay: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        problem = (
            f"The slope has corners or varies too quickly: trial runs are off by {self.accuracy:.0e} of their range."
        )
        if self.accuracy > _USELESS:
            raise InvalidInputError(f"{problem} Use a smaller dt, or smooth the slope.")
        if self.accuracy > _ACCURATE:
            _warn(problem)

    @property
    def accuracy(self) -> float:
        """The simulator's error in trial runs, as a share of each state's range."""
        return _resolved(Keyed.of(self.physical))[1]

    def build_system(self) -> DelaySystem:
        n, count, jacobian = self.equation.n_states, self.equation.n_delays, self.equation.jacobian
        if np.size(self.tau) != count:
            raise InvalidInputError(f"tau must have the {count} delays that the plant was registered with.")
        A, *Ad, B = np.hsplit(jacobian, n * np.arange(1, count + 2))
        delay = validation.number("input_delay", self.input_delay)
        return DelaySystem(A, Ad, B, np.ravel(self.tau), delay) if count else DelaySystem(A, B=B, input_delay=delay)

    def channels(self) -> Channels:
        n, count = self.system.n_states, 1 + self.equation.n_delays
        reads = np.eye(count * n, (1 + len(self.system.delays)) * n).reshape(count * n, -1, n).swapaxes(0, 1)
        return Channels(reads, np.eye(n), slope=None, reads_inputs=True)

    def constants(self, step_map: StepMap) -> tuple[Any, ...]:
        """Return the weights that give each piece's highest Legendre coefficient, times its length."""
        nodes, weights = legendre.leggauss(self.nodes)
        highest = (self.nodes - 0.5) * weights * legendre.legval(nodes, np.eye(self.nodes)[-1])
        return np.outer(np.diff(step_map.edges), highest)[..., None], self.start_sizes()[:, None]

    def forcing(self, step: Step, signals: Array) -> Array:
        arguments = signals.reshape(self.equation.jacobian.shape[1], -1)
        with np.errstate(all="ignore"):
            remainder = self.equation(arguments) - self.equation.jacobian @ arguments
        return remainder.clip(-_HUGE, _HUGE).reshape(-1, signals.shape[1])

    def _checked(self, warns: bool, step: Step, signals: Array, previous: Array, values: Array) -> Array:
        """Make sure that a step's forcing is right. A motion that escapes to infinity diverges."""
        (highest, usual), n, times, batch = step.constants, self.system.n_states, len(step.offsets), signals.shape[1]
        sizes = np.maximum(usual, np.abs(signals[: n * times]).reshape(n, times, batch).max(1))
        # Near rest the forcing is rounding error, which need not settle.
        is_tiny = (step.dt * np.abs(values - previous).reshape(n, times, batch).max(1) <= 1e-12 * sizes).all(0)
        is_found = (is_tiny | has_settled(previous, values)) & (np.abs(values).max(0) < _HUGE)
        for member in np.flatnonzero(~is_found):
            if not self.equation.escapes(start := signals[::times, member], _ESCAPE_STEPS * step.dt):
                raise InvalidInputError(
                    f"Near {self.equation.described(start)}, the slope is too stiff for dt = {step.dt:g}, or it jumps "
                    "or is NaN. Use a smaller dt, smooth the slope, or lower history_scale and max_input."
                )
            values[:, member] = 1e3 * STATE_LIMIT / step.dt
        if warns and not self._has_warned:
            roughness = np.abs((values.reshape(n, -1, self.nodes, batch) * highest).sum(2)).sum(1)
            if (worst := (roughness / np.where(sizes > 0, sizes, np.inf))[:, is_found].max(initial=0.0)) > _ROUGH:
                self._has_warned = True
                _warn(f"The slope varies so quickly here that a step may be off by {worst:.0e} of a state's size.")
        return values

    def plant(self, linearised: bool = False, splits: int = 0) -> Plant:
        """Without `splits`, take those that the trial runs call for."""
        plant = super().plant(linearised, splits or _resolved(Keyed.of(self))[0])
        return replace(plant, check=partial(self._checked, not splits))


def _trial(plant: Plant) -> Array:
    """Return the states (steps, n, runs) under random inputs of any size and pace, and NaN where they escape."""
    simulation, random = Simulation(replace(plant, vary=None), (_TRIAL_RUNS,)), np.random.default_rng(0)
    simulation.start(np.arange(_TRIAL_RUNS), [random] * _TRIAL_RUNS)
    sizes = plant.task.max_input * np.resize([1, 1, 0.2, 0.0], _TRIAL_RUNS)
    changes, inputs = (
        np.linspace(0, 1, _TRIAL_RUNS) ** 2,
        random.choice([-1.0, 1.0], (plant.task.n_inputs, _TRIAL_RUNS)),
    )
    states, has_escaped = [], np.zeros((_TRIAL_STEPS + 2 * _ESCAPE_STEPS, 1, _TRIAL_RUNS), dtype=bool)
    for step in range(_TRIAL_STEPS + _ESCAPE_STEPS):
        inputs = np.where(random.random(inputs.shape) < changes, random.uniform(-1, 1, inputs.shape), inputs)
        simulation.advance((sizes * inputs).T)
        has_escaped[max(step - _ESCAPE_STEPS, 0) :] |= simulation.halt_diverged()
        states.append(simulation.states)
    return np.where(has_escaped[:_TRIAL_STEPS], np.nan, states[:_TRIAL_STEPS])


@lru_cache(maxsize=64)
def _resolved(keyed: Keyed[FunctionEnv]) -> tuple[int, float]:
    """Return how often to split each piece of a step, and the error that is left."""
    env, splits = keyed.plant, 1
    coarse = _trial(env.plant(splits=1))
    while True:
        fine = _trial(finer := env.plant(splits=2 * splits))
        ranges = np.nanmax(np.abs(fine), axis=0, initial=1e-300)
        # At a jump the error only halves with the pieces, so it is twice what halving them changes.
        error = 2 * float(np.nanmax(np.abs(fine - coarse) / ranges, initial=0.0))
        if error <= _ACCURATE or len(finer.step_map.times) * env.system.n_states > _MOST_COEFFICIENTS:
            return splits, error
        coarse, splits = fine, 2 * splits


def register_plant(
    name: str,
    slope: Callable[[Array, Array, Array], Any],
    *,
    n_states: int,
    n_inputs: int,
    delays: ArrayLike = (),
    equilibrium: Any = None,
    state_names: Sequence[str] = (),
    input_names: Sequence[str] = (),
    **defaults: Any,
) -> str:
    """Register the plant x' = slope(x, delayed, u) under all ids, each with a native batch.

    The envs' states and inputs are deviations from the equilibrium, and their `system` is the linearisation there.
    Trial runs measure the simulator's `accuracy`. A plant on which that is poor gets a warning or is refused.

    Args:
        name: the ids are tddp/name-v0, tddp-rl/name-v0 and tddp-rl/name-v1.
        slope: it returns the derivative of each state. `x[i]` is a state, `delayed[j][i]` is that state at
            t − `delays[j]`, and `u[k]` is an input. Each is an array, so use NumPy's functions.
        n_states, n_inputs: how many there are.
        delays: the state delays, which the envs know as the keyword `tau`.
        equilibrium: the goal x, or a pair (x, u) if an input must hold it there. The default is x = 0 under u = 0.
        state_names, input_names: for pictures and for `outputs`.
        defaults: for any keyword of the envs, such as `dt`, `max_input`, `history_scale` or `input_delay`.

    Returns:
        The physical id.

    Example:
        >>> def slope(x, delayed, u):
        ...     return [-x[0] + 4 * np.sin(delayed[0][0]) + u[0]]
        >>> env = gym.make(register_plant("Ikeda", slope, n_states=1, n_inputs=1, delays=[2.0], max_input=5))
        >>> round(env.unwrapped.system.Ad.item(), 6)
        4.0
    """
    n, m = validation.count("n_states", n_states), validation.count("n_inputs", n_inputs)
    if not (isinstance(name, str) and name.isidentifier()):
        raise InvalidInputError(f"name must be one word of letters and digits, such as 'Ikeda'; got {name!r}.")
    if not hasattr(getattr(envs, f"{name}Env", FunctionEnv), "accuracy"):
        raise InvalidInputError(f"The name {name!r} is taken by a built-in plant.")
    if len(state_names) not in (0, n) or len(input_names) not in (0, m):
        raise InvalidInputError(f"state_names must have {n} entries, and input_names {m}.")
    known = [entry.name for entry in fields(FunctionEnv) if entry.name != "tau"]
    if unknown := [keyword for keyword in defaults if keyword not in known]:
        raise InvalidInputError(f"{unknown[0]!r} is no keyword of the envs; they take {', '.join(known)}.")
    defaults["tau"] = tuple(validation.finite_array("delays", delays).ravel().tolist())
    given = defaults.get("history_scale")
    sizes = validation.per_entry("history_scale", 1.0 if given is None else given, n)
    limit = validation.number("max_input", defaults.get("max_input", FunctionEnv.max_input), positive=True)
    equation = Equation(slope, n, len(defaults["tau"]), equilibrium, np.append(sizes + (sizes == 0), [limit] * m))
    plant = make_dataclass(
        f"{name}Env",
        [(keyword, Any, field(default_factory=partial(copy.deepcopy, value))) for keyword, value in defaults.items()],
        bases=(FunctionEnv,),
        namespace={"equation": equation, "named_states": tuple(state_names), "named_inputs": tuple(input_names)},
        kw_only=True,
        eq=False,
        repr=False,
    )
    # Pickles find the class there.
    plant.__module__ = envs.__name__
    plant()
    envs.register_ids(name, plant)
    return f"{envs.PHYSICAL_NAMESPACE}/{name}-v0"
