"""What a log of outputs shows that a linear model of it leaves out, in words."""

import math
from collections.abc import Iterator

from ..data.cleaning.step_tests import has_sharp_moves
from ..identify.actuator_faults import Curvature, Stiction
from ..identify.models import Models

# On rows that it was not fitted to, a sound model's errors stay below this many times its usual ones.
_HELD_OUT_LIMIT = 2.0


def data_doubts(models: Models) -> Iterator[str]:
    """Each with its remedy."""
    data, names = models.data, models.data.signal_names
    if models.step_test:
        rest = "at rest before it, " if models.from_rest else ""
        yield (
            f"The log is a step test. The plant is taken to have been {rest}linear and free of drifting loads, and to "
            "do nothing fast that the step did not show. To be surer, switch each input between two levels at random, "
            f"about every {data.dt * max(data.steps // 50, 1):.2g} s, for five times as long as this test."
        )
    elif len(models.plausible) == 1 and models.shows_disturbances and not has_sharp_moves(data):
        yield (
            "The inputs seldom jump, so the log says little of fast motion, and no low-order model fits it to give a "
            "second opinion. Add sharp steps to each input, or to the set point."
        )
    for compression in models.compressions:
        yield (
            f"{names[compression.column]} runs in straight lines between about one in {compression.spacing:.2g} "
            "readings, as after a historian's compression. That hides how soon it responds. "
            "Export it with the compression off."
        )
    for fault in models.process.faults if models.process in models.plausible and models.process else ():
        if isinstance(fault, Stiction):
            yield (
                f"The actuator seems to stand still until {names[-1]} is about {fault.band:.2g} away from it, as under "
                "stiction or backlash. Any loop with integral action may then cycle. Have the valve serviced."
            )
        if isinstance(fault, Curvature):
            yield (
                f"The gain changes with the level: at {names[-1]} = {fault.high:.3g} it is about "
                f"{math.exp(2 * fault.size):.2g} times that at {fault.low:.3g}. The margins are those midway. "
                "Log nearer to where the loop will run, or linearise the actuator."
            )
    if models.held_out is not None and (ratio := models.held_out.error_ratio) > _HELD_OUT_LIMIT:
        yield (
            f"A fit without the end of the log misses that end by at least {ratio:.2g} times its usual error. "
            "The plant may be nonlinear or change with time, or a load upset it there."
        )
