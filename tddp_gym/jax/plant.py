"""A plant's start and step on the records of its past, which are shifted where NumPy keeps a ring."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.plant import Plant, Step
from ..core.rules import MOST_SWEEPS, STATE_LIMIT, StepMatrices, has_settled, plant_step, swept
from ..core.stepper import start_records
from .traced import call, in_any_copy, traced

# A forcing has not been found if its last sweep moves the state by more than this share of the signals.
_UNSETTLED = 1e-3


def first_records(plant: Plant, history: jax.Array) -> jax.Array:
    """Return the records (slots, entries), the oldest first, from a history's values (times, n)."""
    return call(partial(start_records, plant.step_map), history[..., None])[..., 0]


def _forcing(plant: Plant, matrices: StepMatrices, operands: jax.Array, inputs: jax.Array, steps: Any) -> jax.Array:
    """Iterate as `solve_forcing` does, in a loop that JAX can compile."""
    constants = tuple(jnp.asarray(each) if isinstance(each, np.ndarray) else each for each in plant.constants)
    step = Step(traced(inputs[:, None]), traced(steps), plant.task.dt, plant.step_map.times[:, None], traced(constants))
    forcing, unforced = partial(plant.forcing, step), matrices.reading @ operands[:, None]  # type: ignore[arg-type, misc]

    def sweep(last_two: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return last_two[1], call(swept, matrices.feedback, unforced, forcing, last_two[1])

    def sweep_if_needed(_: int, last_two: tuple[jax.Array, jax.Array]) -> Any:
        return jax.lax.cond(in_any_copy(~call(has_settled, *last_two).all()), sweep, lambda same: same, last_two)

    last_two = (call(forcing, unforced),) * 2
    if matrices.sweeps < MOST_SWEEPS:
        return jax.lax.fori_loop(0, matrices.sweeps, lambda _, pair: sweep(pair), last_two, unroll=True)[1][:, 0]
    previous, values = jax.lax.fori_loop(1, MOST_SWEEPS, sweep_if_needed, sweep(last_two))
    # Compiled code cannot raise the NumPy env's error, so the episode diverges.
    is_found = plant.task.dt * jnp.abs(values - previous).max() <= _UNSETTLED * jnp.abs(unforced).max(initial=1e-3)
    return jnp.where(is_found, values, 1e3 * STATE_LIMIT / plant.task.dt)[:, 0]


def advance(
    plant: Plant, records: jax.Array, inputs: jax.Array, disturbance: jax.Array, steps: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Hold the inputs for the step after `steps`, and return the new records, the new state and the cost."""
    step_map, given = plant.step_map, jnp.concatenate([inputs, disturbance])[: plant.step_map.given]
    in_jax: Any = {"result": jnp.asarray(step_map.matrices.result), "feedback": jnp.asarray(step_map.matrices.feedback)}
    matrices = step_map.matrices._replace(**in_jax)
    # Neighbouring operands come from the same record, and are taken at once.
    runs = np.split(np.arange(len(step_map.lags)), 1 + np.flatnonzero(np.diff(step_map.lags)))
    parts = [(records[-lag] if (lag := step_map.lags[run[0]]) else given)[step_map.entries[run]] for run in runs]
    operands = jnp.concatenate(parts)
    if plant.forcing is not None:
        operands = jnp.concatenate([operands, _forcing(plant, matrices, operands, inputs, steps)])
    record, cost = call(plant_step, matrices, operands)
    records = jnp.concatenate([records[1:], jnp.concatenate([given, record])[None]])
    return records, record[: len(disturbance)], cost
