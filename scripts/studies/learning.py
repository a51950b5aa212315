"""Studies of the learners. Each takes a number of seeds and yields the rows of a table."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.adp.agent import ADPAgent
from agents.baselines.identified import IdentifiedLQRAgent
from agents.common.interface.env_link import link_to
from agents.data import Episode, Trajectories
from agents.env_spec import EnvSpec
from agents.evaluation import evaluate, optimal_score
from agents.learning.exploration import collect
from agents.learning.learner import Learner
from tddp_gym import TddpWarning, theory
from tddp_gym.errors import LearningError
from tddp_gym.theory.sampled import growth_rate

from ..output.numbers import percent
from ..reproduction.errors import gain_errors
from ..reproduction.experiments import NOISE, controller
from .plants import FAST_PLANTS, GENERAL_DELAYS, UNSTABLE_SCALAR, large_plant, random_plant

Rows = Iterator[dict[str, str]]
CUTTING, TRAFFIC = EnvSpec("tddp/MetalCutting-v0"), EnvSpec("tddp/MixedTraffic-v0")
PAPER_PLANTS = {"cutting": CUTTING, "traffic": TRAFFIC}
LEARNERS: dict[str, type[Learner]] = {"ADP": ADPAgent, "Identify": IdentifiedLQRAgent}
_MISS = 2e-3


@dataclass(frozen=True)
class Trial:
    agent: Any
    excess: float
    seconds: float
    scoring_seconds: float = np.nan


def run_trials(
    env: EnvSpec, steps: int, seeds: Sequence[int], kind: type[Learner] = ADPAgent, **options: Any
) -> list[Trial]:
    """A learner that refuses to give a controller counts as infinitely costly."""
    reference, trials = optimal_score(env), []
    for seed in seeds:
        agent, start = kind(env.make(), seed=seed, **options), time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TddpWarning)
            try:
                agent.learn(steps)
            except LearningError:
                trials.append(Trial(agent, np.inf, time.process_time() - start))
                continue
        learned = time.process_time()
        excess = evaluate(agent, env).excess_over(reference)
        trials.append(Trial(agent, excess, learned - start, time.process_time() - learned))
    return trials


def _worst(trials: Sequence[Trial]) -> str:
    worst = max(trial.excess for trial in trials)
    return (
        "refused"
        if np.isinf(worst) and not any(t.agent.report.good for t in trials if t.excess == worst)
        else percent(worst)
    )


def _both(env: EnvSpec, steps: int, seeds: int) -> dict[str, str]:
    return {f"{name}, worst": _worst(run_trials(env, steps, range(seeds), kind)) for name, kind in LEARNERS.items()}


def _good(trials: Sequence[Trial]) -> str:
    return f"{sum(trial.agent.report.good for trial in trials)}/{len(trials)}"


def defaults(seeds: int) -> Rows:
    """2,000 steps, with the task's initial gain, with none, and with one that destabilises."""
    for name, env in {**PAPER_PLANTS, "x' = x + x(t − 1) + u": UNSTABLE_SCALAR}.items():
        task = link_to(env.make()).task()
        given = {} if task.initial_gain is None else {"the paper's": task.initial_gain}
        for label, gain in {**given, "none": None, "destabilising": -given.get("the paper's", np.ones((1, 1)))}.items():
            trials = run_trials(env, 2_000, range(seeds), initial_gain=gain)
            row = {"Plant": name, "Initial gain": label, "Worst excess": _worst(trials), "Good": _good(trials)}
            yield row | {"Longest time (s)": f"{max(trial.seconds for trial in trials):.2f}"}


def gains(seeds: int) -> Rows:
    """The relative errors of K0 and K1 on the traffic plant at dt = 0.002, after 20,000 steps."""
    envs = [TRAFFIC.updated(dt=0.002).make() for _ in range(seeds)]
    agents = [ADPAgent(env, seed=seed).learn(20_000) for seed, env in enumerate(envs)]
    errors = np.array([gain_errors(agent.gain, envs[0]) for agent in agents])
    for name, column in zip(("K0", "K1, sup norm"), errors.T, strict=True):
        yield {"Gain": name, "Median error": f"{np.median(column):.1e}", "Worst error": f"{column.max():.1e}"}


def noise(seeds: int) -> Rows:
    """Observation noise of deviation √0.2, which the agents are not told."""
    for name, env in PAPER_PLANTS.items():
        for steps in (2_500, 10_000, 40_000):
            noisy = env.updated(observation_noise=NOISE)
            trials = run_trials(noisy, steps, range(seeds))
            yield {
                "Plant": name,
                "Steps": f"{steps:,}",
                "ADP, median": percent(float(np.median([trial.excess for trial in trials]))),
                "ADP, worst": _worst(trials),
                "Good": _good(trials),
                "Noise found": f"{np.median([trial.agent.report.noise for trial in trials]):.3f}",
                "Identify, worst": _worst(run_trials(noisy, steps, range(seeds), IdentifiedLQRAgent)),
            }


def unknown_delay(seeds: int) -> Rows:
    """delay="estimate" with a window of 2 s, on delays that are drawn from 0.4 to 1.3 s."""
    for name, env in PAPER_PLANTS.items():
        for deviation, steps in ((0.0, 2_000), (NOISE, 10_000)):
            taus = np.random.default_rng(0).uniform(0.4, 1.3, seeds)
            varied = [env.updated(tau=tau, window=2.0, observation_noise=deviation) for tau in taus]
            trials = [run_trials(plant, steps, [seed], delay="estimate")[0] for seed, plant in enumerate(varied)]
            misses = [
                abs((trial.agent.delay or 0) - tau) / trial.agent.task.dt
                for trial, tau in zip(trials, taus, strict=True)
            ]
            row = {"Plant": name, "Noise": f"{deviation:.3g}", "Steps": f"{steps:,}"}
            yield row | {"Worst error (steps)": f"{max(misses):.2f}", "Worst excess": _worst(trials)}


def plants(seeds: int) -> Rows:
    """Five random plants a seed, with no initial gain and 10,000 steps."""
    envs = [random_plant(seed) for seed in range(5 * seeds)]
    systems = [env.keywords["system"] for env in envs]
    unstable = sum(theory.characteristic_roots(system, count=1)[0].real > 0 for system in systems)
    for name, kind in LEARNERS.items():
        trials = [run_trials(env, 10_000, [seed], kind)[0] for seed, env in enumerate(envs)]
        used = [
            (trial.agent, system) for trial, system in zip(trials, systems, strict=True) if trial.agent.result.usable
        ]
        good = [trial for trial in trials if trial.agent.report.good]
        yield {
            "Agent": name,
            "Plants (unstable)": f"{len(envs)} ({unstable})",
            "Within 0.2%": str(sum(trial.excess <= _MISS for trial in trials)),
            "Median excess": percent(float(np.median([trial.excess for trial in trials]))),
            "Called good": str(len(good)),
            "Misses called good": str(sum(trial.excess > _MISS for trial in good)),
            "Unstable handed out": str(sum(growth_rate(system, a.task, a.taps) >= 0 for a, system in used)),
        }


def _open_loop_log(env: EnvSpec, seed: int, inputs: Callable[[np.ndarray], np.ndarray]) -> Trajectories:
    plant = env.make()
    task, observation = plant.get_wrapper_attr("task"), plant.reset(seed=seed)[0]
    applied = np.repeat(inputs(task.dt * np.arange(600))[:, None], task.n_inputs, axis=1)
    states = [task.split(plant.step(u / task.max_input)[0])[0][-1] for u in applied]
    window, in_flight = task.split(observation)
    return Trajectories((Episode.from_window(window, in_flight, np.array(states), applied),), task.dt, task=task)


def explored(env: EnvSpec, seed: int, steps: int, noise: float = 0.0) -> Trajectories:
    """`noise` is a share of the size of the initial histories."""
    sizes = np.sqrt(np.diag(env.keywords["R"]).mean() / np.diag(env.keywords["Q"]))
    return collect(link_to(env.updated(observation_noise=noise * sizes).make()), steps, seed)


def verdicts(seeds: int, plants_per_seed: int = 5) -> Rows:
    """Poor data from five random plants a seed: what the agent says, and whether it was right."""

    def wrong_delay(env: EnvSpec, seed: int) -> Trajectories:
        data = explored(env, seed, 2_000)
        return replace(data, task=replace(data.task, delay=env.keywords["system"].tau / 2))  # type: ignore[type-var]

    cases: dict[str, Callable[[EnvSpec, int], Trajectories]] = {
        "400 steps": lambda env, seed: explored(env, seed, 400),
        "400 steps, 10% noise": lambda env, seed: explored(env, seed, 400, 0.1),
        "2,000 steps, 50% noise": lambda env, seed: explored(env, seed, 2_000, 0.5),
        "constant input": lambda env, seed: _open_loop_log(env, seed, np.ones_like),
        "one sine": lambda env, seed: _open_loop_log(env, seed, np.sin),
        "half the true delay": wrong_delay,
    }
    for name, record in cases.items():
        counts = dict.fromkeys(("Refused", "Doubtful", "Good", "Unstable handed out"), 0)
        for seed in range(plants_per_seed * seeds):
            env = random_plant(seed)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TddpWarning)
                try:
                    agent = ADPAgent.from_data(record(env, seed))
                except LearningError:
                    counts["Refused"] += 1
                    continue
            counts[agent.report.status.title()] += 1
            if growth_rate(env.keywords["system"], agent.task, agent.taps) >= 0:
                counts["Unstable handed out"] += 1
        yield {"Data": name, **{column: str(count) for column, count in counts.items()}}


def general_delays(seeds: int) -> Rows:
    """Several, fractional, short and input delays, with no initial gain and 20,000 steps."""
    for name, env in GENERAL_DELAYS.items():
        yield {"Plant": name, **_both(env, 20_000, seeds)}


def _peak_megabytes(data: Trajectories) -> float:
    """The working memory of a fit, beyond the data."""
    tracemalloc.start()
    try:
        ADPAgent.from_data(data)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def fast_plants(seeds: int) -> Rows:
    """Plants whose fastest time constant is near dt or below it, with no initial gain and 2,000 steps."""
    for name, env in FAST_PLANTS.items():
        trials = run_trials(env, 2_000, range(seeds))
        ratio = trials[0].agent.task.dt * np.abs(np.linalg.eigvals(env.keywords["system"].A)).max()
        yield {
            "Plant": name,
            "dt / time constant": f"{ratio:.2g}",
            "Worst excess": _worst(trials),
            "Good": _good(trials),
        }


def sizes(seeds: int) -> Rows:
    """Random plants of up to 50 states, with no initial gain and 10,000 steps."""
    base = None
    for n in (4, 10, 20, 50):
        trials = [run_trials(large_plant(n, seed), 10_000, [seed])[0] for seed in range(seeds)]
        seconds = float(np.median([trial.seconds for trial in trials]))
        base = base or seconds
        row = {"States": str(n), "Worst excess": _worst(trials), "Good": _good(trials)}
        yield row | {"Median time (s)": f"{seconds:.1f} ({seconds / base:.1f}×)"}


def strings(seeds: int) -> Rows:
    """One to ten following drivers, with 20,000 steps. A string takes minutes to settle, so it is scored twice."""
    for drivers in (1, 2, 3, 4, 5, 6, 7, 8, 10):
        env = TRAFFIC.updated(n_drivers=drivers)
        trials, endless = run_trials(env, 20_000, range(seeds)), env.updated(episode_duration=600.0, max_input=1e11)
        reference = optimal_score(endless, 10)
        settled = [
            replace(trial, excess=evaluate(controller(endless, trial.agent.taps), endless, 10).excess_over(reference))
            if np.isfinite(trial.excess)
            else trial
            for trial in trials
        ]
        yield {
            "Drivers": str(drivers),
            "Worst excess, 50 s": _worst(trials),
            "Worst excess, 600 s": _worst(settled),
            "Good": _good(trials),
            "Median time (s)": f"{np.median([trial.seconds for trial in trials]):.1f}",
        }


def scaling(_: int) -> Rows:
    """Time and working memory of a fit to noisy cutting data, against the amount of data."""
    copies, base = 100, None
    for steps in (100_000, 1_000_000):
        envs = CUTTING.updated(observation_noise=NOISE).make_vec(copies)
        data = collect(link_to(envs), steps, 0)
        start = time.process_time()
        agent = ADPAgent.from_data(data)
        seconds, memory = time.process_time() - start, _peak_megabytes(data)
        base = base or (seconds, memory)
        yield {
            "Samples": f"{data.steps:,}",
            "Degree": str(agent.report.degree),
            "Time (s)": f"{seconds:.1f} ({seconds / base[0]:.1f}×)",
            "Peak memory (MB)": f"{memory:.0f} ({memory / base[1]:.1f}×)",
            "Excess": percent(evaluate(agent, CUTTING).excess_over(optimal_score(CUTTING))),
        }


STUDIES = {
    study.__name__.replace("_", "-"): study
    for study in (
        *(defaults, gains, noise, unknown_delay, plants, verdicts),
        *(general_delays, fast_plants, sizes, strings, scaling),
    )
}
