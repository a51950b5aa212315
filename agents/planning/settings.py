"""Every constant of the planning agent, with its reason."""

# Plans go where random inputs seldom do, and exploit the model's errors there. So from these shares of the budget on,
# the plant follows the plans of the latest fit, in episodes of this share of the horizon.
TRIALS_FROM, TRIAL_SHARE = (0.7, 0.85), 0.5

# One block of steps in so many is kept out of the fit, to measure its error.
HOLD_OUT_EVERY = 5

# With fewer steps for each weight, the held-out error says little.
STEPS_PER_WEIGHT = 4

# An error below this share of a signal's change is not worth fitting.
EXACT = 1e-4

# A plan evaluates the RBFs a million times, so they are few. So many cover a smooth function of up to four entries.
RBFS, MOST_ENTRIES = 100, 4

# Every entry is tried on this many rows, with this many basis functions.
ROWS_TO_SCREEN, RBFS_TO_SCREEN = 1_500, 60

# The basis functions' width, in deviations, before it is fitted: along the first entry, and along each further one.
WIDTH, FURTHER_WIDTH = 0.5, 4.0

# An entry must lower the logarithm of the held-out error by this much. Chance alone gives a few hundredths.
WORTH_AN_ENTRY = 0.15

# The penalties on the basis functions' heights that held-out error chooses from. The second serves until then.
RIDGES = (1e-10, 1e-8, 1e-6, 1e-4)

METRIC_ITERATIONS = 30

# The steps of a plan, and the share of them that an initial guess sets. The regulator's value covers the rest.
HORIZON, GUESS_SHARE = 150, 0.7

# The steps that the moves of each family of guesses last, as shares of the horizon, and the rounds of the search.
SPANS, ROUNDS = (0.05, 0.08, 0.11, 0.15, 0.2, 0.3), 4

# Iterative LQR stops at an iteration that saves less than this share.
SETTLED = 1e-3

# A plan is refined again once a signal is off it by this share of its range, but no sooner than after so many steps.
# No feedback acts while an input is at its limit, so a drift must be caught early.
DRIFT, PATIENCE = 0.001, 10

# If that leaves it this many times as dear as it was, the search starts anew.
SETBACK = 1.3

# A step that is missed by this many held-out errors is taken for a new episode.
JUMP = 12

# A plan leaves the data where a signal is beyond their range by this share of it.
BEYOND = 0.1

# The verdict tries plans from so many of the recorded starts.
TRIAL_PLANS = 24

# A plan adds up the errors of its steps. So the model is in doubt if it misses this share of a signal's change, and of
# no use at the second.
DOUBTFUL_ERROR, USELESS_ERROR = 0.03, 0.95
