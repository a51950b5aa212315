"""How long a window the data afford, and how many rows to average so that it reaches far enough back."""

import numpy as np
from scipy.linalg import cholesky

from agents.common.data import Trajectories
from agents.common.data.lagged import Regressors, scatter
from tddp_gym.errors import InvalidInputError

# A fit with more lags, or more regressors for one output, takes longer than a few seconds.
MOST_LAGS, MOST_REGRESSORS = 128, 520
# With more signals, the window would be shorter than ten lags, and each output's fit takes seconds.
_MOST_SIGNALS = 52
# A window must leave this share of the steps usable, and this many for each lag.
_KEPT_SHARE, _FEWEST_STEPS_PER_LAG = 0.7, 3
# Where the window takes its rows from a short log, one with this many steps for each lag predicts better.
_USUAL_STEPS_PER_LAG = 7
# Lags are averaged in bins that grow by this factor, and lags count as needless once what lies beyond them tells
# less than this share of what the inputs do.
_BIN_GROWTH, _FAR_SHARE = 1.3, 0.2
# The window is to be this many times as long as the lags that are needed.
_SPARE = 1.5


def require_few_signals(outputs: int, inputs: int) -> None:
    if (signals := outputs + inputs) > _MOST_SIGNALS:
        raise InvalidInputError(
            f"{outputs} output(s) and {inputs} input(s) are {signals} signals, and a fit from outputs takes "
            f"at most {_MOST_SIGNALS}. Fit groups of loops apart, or give the whole state if it is measured."
        )


def _affordable(data: Trajectories, lags: int) -> bool:
    return data.usable_steps(lags - 1) >= max(_FEWEST_STEPS_PER_LAG * lags, _KEPT_SHARE * data.steps)


def most_lags(data: Trajectories) -> int:
    """The longest window that leaves most of the rows to learn from, and that can be fitted in seconds."""
    longest = min(MOST_LAGS, MOST_REGRESSORS // (data.n_states + data.n_inputs))
    return next((lags for lags in range(longest, 1, -1) if _affordable(data, lags)), 1)


def usual_lags(data: Trajectories) -> int:
    lags = most_lags(data)
    return min(lags, data.steps // _USUAL_STEPS_PER_LAG) if data.usable_steps(lags) < data.steps else lags


def choose_stride(data: Trajectories) -> int:
    """How many rows to average into one, so that the window reaches as far back as the outputs depend."""
    p, width, lags, edges = data.n_states, data.n_states + data.n_inputs, most_lags(data), [0, 1]
    while _affordable(data, edge := max(int(_BIN_GROWTH * edges[-1]), edges[-1] + 1)):
        edges.append(edge)
    if edges[-1] <= lags:
        return 1
    bins = Regressors.by_lag(range(width), edges[:-1], edges[1:])
    found = scatter(data, bins + Regressors.by_signal(range(p), [-1]), data.episodes[0][:1].signals[0])
    squares = np.diag(found.matrix) + found.count * found.means**2
    matrix, columns = found.matrix + np.diag(1e-11 * squares + 1e-300), np.arange(len(bins))

    def misfit(causes: np.ndarray) -> float:
        """Akaike's criterion."""
        kept = np.append(causes, np.arange(-p, 0))
        return found.count * np.log(np.diag(cholesky(matrix[np.ix_(kept, kept)]))[-p:]).sum() + p * len(causes)

    best = misfit(columns)
    allowed = best + _FAR_SHARE * max(misfit(columns[bins.signal < p]) - best, 0)
    reach = next(edge for count, edge in enumerate(edges) if misfit(columns[: count * width]) <= allowed)
    return max(round(_SPARE * reach / lags), 1)
