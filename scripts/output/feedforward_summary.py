"""The feedforward of measured disturbances, in the numbers that a PLC's blocks take."""

from collections.abc import Sequence

import numpy as np

from agents.common.io.tables import markdown
from agents.logs.disturbances import disturbance_paths
from agents.logs.feedforward import FeedforwardDesign
from agents.outputs.models import Models


def feedforward_summary(design: FeedforwardDesign, models: Models) -> str:
    data, blocks = models.data, design.blocks
    inputs: Sequence[str] = data.signal_names[data.n_states :]
    rows = [
        [
            data.disturbance_names[source],
            inputs[index],
            *(f"{part[index, source]:.3g}" for part in vars(blocks).values()),
        ]
        for source, index in np.ndindex(blocks.gain.T.shape)
    ]
    lines = [
        "Feedforward: add gain (1 + lead s) / (1 + lag s) e^(-delay s) times each disturbance's change to the input.",
        "",
        markdown(["From", "To", "Gain", "Lead (s)", "Lag (s)", "Delay (s)"], rows),
        "",
    ]
    lines += map(str, disturbance_paths(models))
    for name, left in zip(data.disturbance_names, design.left, strict=True):
        lines.append(
            f"A step of {name} is expected to leave {left:.0%} of the error that it leaves without feedforward."
        )
    return "\n".join(lines)
