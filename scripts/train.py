"""tddp train"""

from collections.abc import Sequence
from pathlib import Path

from tyro.conf import Positional

from agents.baselines.holding import held_for
from agents.baselines.settings import ALGORITHMS, read_settings, shipped_settings
from agents.common.interface.env_link import link_to
from agents.common.io.files import require_writable
from agents.common.io.storage import with_zip_suffix
from agents.env_spec import EnvSpec, parse_settings
from agents.evaluation import EVALUATION_SEED
from tddp_gym import validation
from tddp_gym.errors import InvalidInputError, LearningError
from tddp_scripts.harness.comparison import agent_label, cost_table, references
from tddp_scripts.harness.plan import default_steps
from tddp_scripts.harness.registry import agent_kind, build_agent
from tddp_scripts.harness.store import file_name
from tddp_scripts.harness.training import train_with_curve
from tddp_scripts.output.command import run_command


def train(
    env: Positional[str],
    agent: str = "adp",
    steps: int | None = None,
    seed: int = 0,
    set: tuple[str, ...] = (),
    options: tuple[str, ...] = (),
    hyperparams: Path | None = None,
    episodes: int = 20,
    out: Path | None = None,
    tensorboard_log: Path = Path("runs"),
) -> None:
    """Train an agent, score it and save it. If learning fails, nothing is saved and the exit status is 1.

    Args:
        env: an env id, or module:id or module:Class for your own.
        agent: adp, adp-no-gain, adp-paper, adp-rewards, planning, identified-lqr, discrete-adp, optimal, dlqr,
            initial-gain, ppo, ppo_lstm, sac, td3, a2c, ddpg, ars, bpql, ad-sac, dcac, dida,
            or module:Class for your own.
        steps: env steps; by default the benchmark's.
        seed: the training seed.
        set: env keywords, as name=value.
        options: the agent's keywords or SB3 settings, as name=value.
        hyperparams: an rl-zoo3 file that replaces the shipped SB3 settings.
        episodes: evaluation histories.
        out: the file to write; results/AGENT-ENV.zip by default.
        tensorboard_log: the folder for TensorBoard runs.
    """
    spec, kind, keywords = EnvSpec(env, parse_settings(set)), agent_kind(agent), parse_settings(options)
    if (held := held_for(agent, spec)) != spec:
        print(f"{kind.label} cannot take these lags, so messages are held at their receivers: {held}.")
        spec = held
    if agent in ALGORITHMS:
        keywords = (read_settings(hyperparams, env) if hyperparams else shipped_settings(agent, spec)) | keywords
    if "view" in kind.options:
        raise InvalidInputError(f"{agent} cannot be saved; run it with tddp benchmark or tddp sweep.")
    usual = keywords.get("n_timesteps") or default_steps(agent, link_to(spec.make()).optional("task"))
    budget = kind.steps and validation.count("steps", usual if steps is None else steps)
    name = env.replace("tddp-rl/", "tddp/rl-").rpartition("/")[2]
    out = with_zip_suffix(out or Path("results") / file_name(f"{agent}-{name}"))
    require_writable(out)
    trained, usage = build_agent(agent, spec, validation.count("seed", seed, 0), tensorboard_log, keywords)
    # The agent comes first, since it refuses what is out of reach before any optimum is solved for.
    label, rivals = agent_label(agent, spec), references(spec)
    seconds = train_with_curve(trained, usage, budget, spec, validation.count("episodes", episodes), kind.curve)
    report = getattr(trained, "report", None)
    if getattr(report, "status", None) == "failed":
        raise LearningError(f"{label} failed, so nothing was saved.\n{report}")
    if hasattr(trained, "save"):
        trained.save(out)
    print(f"{label} took {usage.num_timesteps:,} steps and {seconds:.2f} s on {spec}.\n")
    if report is not None:
        print(f"{report}\n")
    print(cost_table({label: trained, **rivals}, spec, episodes, EVALUATION_SEED))
    print(f"\nSaved {out}." if hasattr(trained, "save") else f"\n{label} has no save(), so nothing was saved.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(train, argv, "train")


if __name__ == "__main__":
    main()
