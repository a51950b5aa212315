"""`tddp NAME` runs the script of that name."""

import gc
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

COMMANDS = {
    "envs": "list the environments",
    "train": "train an agent on an environment and save it",
    "evaluate": "score a saved agent and plot its response",
    "benchmark": "compare agents with each other and with the optimum",
    "sweep": "compare agents along a delay or a lag",
    "tune": "search the hyperparameters of a deep-RL baseline",
    "collect": "record an environment, as a log or as Minari data sets",
    "fit": "learn a controller from logged data",
    "stability": "chart the stable region over the delay and a plant parameter",
    "paper": "reproduce the figures and numbers of the paper",
    "study": "measure ADP's accuracy, robustness and scaling",
    "speed": "measure the speed of the environments",
}


def _check_agents_is_ours() -> None:
    spec = importlib.util.find_spec("agents")
    folders = [] if spec is None else list(spec.submodule_search_locations or [])
    if not any((Path(folder) / "adp" / "agent.py").exists() for folder in folders):
        found = "nothing" if spec is None else spec.origin or folders
        sys.exit(
            f"error: `import agents` finds {found}, not the package of tddp-gym: another project with the "
            "same import name shadows it. Install tddp-gym in a virtual environment of its own, or take "
            "the other `agents` off PYTHONPATH. The environments in `tddp_gym` work either way."
        )


def _imported(name: str) -> ModuleType:
    """Libraries stay until the end. Searching them for garbage, again and again, would take a tenth of a command."""
    gc.disable()
    try:
        return importlib.import_module(f"{__package__}.{name}")
    finally:
        gc.freeze()
        gc.enable()


def main() -> None:
    name, *arguments = sys.argv[1:] or ["--help"]
    listing = "\n".join(f"  {command:<10} {purpose}" for command, purpose in COMMANDS.items())
    usage = f"usage: tddp COMMAND [--help]\n\n{listing}"
    if name in ("-h", "--help"):
        print(usage)
    elif name not in COMMANDS:
        sys.exit(f"error: unknown command {name!r}\n\n{usage}")
    else:
        _check_agents_is_ours()
        _imported(name).main(arguments)


if __name__ == "__main__":
    main()
