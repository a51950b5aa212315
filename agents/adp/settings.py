"""What a user can set, and every constant of the agent with its reason."""

from dataclasses import dataclass

# The chance of a hidden lag that no recorded episode had.
UNSEEN_LAG = 1e-4


@dataclass(frozen=True)
class Settings:
    """See `ADPAgent`."""

    degree: int | None
    threshold: float
    max_iterations: int


# The paper's cubic first. Each is about half as large again as the last, so that all before it cost no more.
DEGREES = (3, 5, 8, 12, 17, 24, 33, 45, 60)

# An iteration costs the cube of the number of coordinates in z; at this number it takes half a second.
MAX_COORDINATES = 500

# With fewer steps for each entry of z and u, the data fit too well to show their own scatter.
STEPS_PER_COORDINATE = 3

# A direction of the history that is below this share of its signal's size is lost in rounding.
ROUNDING = 1e-6

# The data fix the gain on a direction below this share of its signal's size only loosely.
WEAK_EXCITATION = 1e-2

# A direction of the history counts if its variance is this many times that of its noise, which is known only roughly.
CLEARANCE = 3

# An excess cost that is not worth a higher degree, or a gain on a weakly excited direction of the history.
NEGLIGIBLE_EXCESS = 1e-6

# A finer basis must lower the cost by this many times the scatter that it adds. Mallows' Cp has 2, for a scatter
# that is known; two halves of the data give it only roughly.
SCATTER_PENALTY = 4

# The first discount, per step, lies this far above the growth: a horizon of about one episode of exploration.
DISCOUNT_MARGIN = 0.025

# The search for a stabilising gain gives up once the discount is within this share of the growth, as it is for a mode
# that no input reaches, or once it has fallen below this much a step, as it does for one on the edge of stability.
DISCOUNT_LEAD, SMALLEST_DISCOUNT = 1e-3, 1e-9

# Scatter is measured by moving this much weight from one half of the data to the other. Moving all of it would
# leave out whatever only one half shows, such as the start of a log.
REWEIGHTING = 0.5

# In the plant's fastest time constants. Beyond it, a mode may be the alias of a faster one, and a delayed state
# changes its shape between samples.
LONGEST_STEP = 1.5

# The steps of one equation of Algorithm 1. Fewer magnify the error of sampling, and more waste data.
INTERVAL_STEPS = 5

# Its least squares takes the cube of this number, which is some seconds an iteration.
MAX_UNKNOWNS = 2_000

# With modes, the gains must also hold on the plants and lags that lie this many standard errors to either side.
MODE_DEVIATIONS = 2.0

# Within one phase, sensor noise cannot be told from the plant's motion. So missing this share of it is a doubt.
PHASE_MISFIT = 0.05
