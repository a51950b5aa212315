import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import CUTTING, TRAFFIC_NONLINEAR

from agents.common.interface.logger import read_scalars
from tddp_scripts.harness.store import read_results

MINE = """
import os, pathlib, time
import gymnasium, numpy, tddp_gym

class Still:
    label, told = "=1+1 <script>alert(1)</script> $x^", "<b>nothing</b>"

    def __init__(self, env, seed):
        self.env, self.seed = env, seed

    def learn(self, total_timesteps):
        with open("calls.txt", "a") as file:
            print(type(self).__name__, self.seed, file=file)
        self.env.reset(seed=self.seed)
        for _ in range(total_timesteps):
            self.env.step(numpy.zeros(1))

    def predict(self, observations, deterministic=True):
        return numpy.zeros((len(observations), 1)), None

class Fragile(Still):
    def learn(self, total_timesteps):
        super().learn(total_timesteps)
        if self.seed == 1 and not os.path.exists("mended"):
            raise RuntimeError("snapped")
        if self.seed == 2 and not os.path.exists("mended"):
            os._exit(1)

class Slow(Still):
    def learn(self, total_timesteps):
        super().learn(total_timesteps)
        while self.seed == 1 and not os.path.exists("mended"):
            time.sleep(0.1)

def heavy():
    return tddp_gym.envs.MetalCuttingEnv(mass=5.0)
"""
SMALL = f"benchmark --envs {CUTTING} --episodes 3 --out out"


@pytest.fixture
def calls(tddp):
    Path("mine.py").write_text(MINE)
    return lambda: Path("calls.txt").read_text().splitlines() if Path("calls.txt").exists() else []


@pytest.mark.workers
def test_every_output_agrees(tddp):
    output = tddp(f"{SMALL} --quick --agents optimal initial-gain adp ppo --steps ppo=3000 --workers 1")
    runs = {run.config.agent: run for run in read_results("out/results.json")}
    with open("out/results.csv") as file:
        summary = {line["agent"]: float(line["excess"]) for line in csv.DictReader(file)}
    assert "budgets are small" in output
    assert summary == pytest.approx({run.label: run.excess() for run in runs.values()})
    assert summary["Optimum"] == 0 < abs(summary["ADP"]) < 1e-3 < summary["Initial gain"]
    assert (runs["adp"].env_steps, runs["ppo"].env_steps >= 3000, "torch" in runs["ppo"].versions) == (2000, True, True)
    for name in ("adp", "ppo"):
        scalars = read_scalars(f"out/tensorboard/MetalCutting-v0/{name}_0")
        assert scalars["eval/excess_cost"][-1] == (runs[name].env_steps, pytest.approx(runs[name].excess(), rel=1e-5))
        assert "rollout/ep_rew_mean" in scalars


def test_a_new_report_clears_only_its_own_curves(tddp):
    Path("out/tensorboard/my/run").mkdir(parents=True)
    for agent in ("optimal", "dlqr"):
        tddp(f"{SMALL} --agents {agent} --workers 1")
    assert {path.name for path in Path("out/tensorboard").glob("*/*")} == {"run", "dlqr_0"}


def test_a_reference_that_is_no_bound_is_labelled(tddp):
    output = tddp(f"benchmark --envs {TRAFFIC_NONLINEAR} --agents optimal --episodes 2 --workers 1")
    assert "Linearised optimum" in output
    assert "no bound" in output


@pytest.mark.workers
def test_a_users_agent_and_env_and_their_names_stay_text(tddp, calls):
    tddp("benchmark --envs mine:heavy Pendulum-v1 --agents mine:Still --steps mine:Still=7 --seeds 1 --out out")
    heavy, pendulum = read_results("out/results.json")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert (heavy.env_steps, heavy.resets, heavy.excess() > 1, pendulum.reference_costs) == (7, 1, True, None)
    assert "&lt;script&gt;" in page
    assert not any(part in page for part in ("<script", "<b>", "http"))
    assert ",'=1+1" in Path("out/results.csv").read_text()


@pytest.mark.workers
def test_failures_spare_the_rest_and_only_they_are_repeated(tddp, calls, capsys):
    line = f"{SMALL} --agents mine:Fragile --steps mine:Fragile=5 --seeds 4 --workers 1"
    with pytest.raises(SystemExit, match="2 of 4 runs failed"):
        tddp(line)
    output = capsys.readouterr().out
    assert "seed 1: RuntimeError: snapped" in output
    assert "seed 2: its worker died" in output
    assert [run.config.seed for run in read_results("out/results.json")] == [0, 3]
    Path("mended").touch()
    tddp(line)
    assert calls()[4:] == ["Fragile 1", "Fragile 2"]


def test_a_changed_config_or_source_is_never_mixed_with_old_results(tddp, calls):
    line = f"{SMALL} --agents mine:Still --seeds 1 --steps mine:Still="
    for steps in (5, 6, 5):
        tddp(f"{line}{steps}")
        assert [run.env_steps for run in read_results("out/results.json")] == [steps]
    assert len(calls()) == 2
    Path("mine.py").write_text(MINE + "\n# edited\n")
    tddp(f"{line}5")
    assert len(calls()) == 3


def test_ctrl_c_stops_cleanly_and_the_command_resumes(tddp, calls):
    line = f"{SMALL} --agents mine:Slow --steps mine:Slow=5 --seeds 3 --workers 1"
    # A test runner that was started in the background passes on an ignored SIGINT.
    start = "import signal, runpy; signal.signal(2, signal.default_int_handler);"
    start += "runpy.run_module('tddp_scripts', run_name='__main__')"
    with subprocess.Popen([sys.executable, "-c", start, *line.split()], stderr=subprocess.PIPE, text=True) as process:
        while "Slow 1" not in calls() and process.poll() is None:
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in errors) == (130, False)
    Path("mended").touch()
    tddp(line)
    assert calls() == ["Slow 0", "Slow 1", "Slow 1", "Slow 2"]


@pytest.fixture
def scheduler(tmp_path_factory):
    """A real scheduler and two workers on the loopback address, each in a folder of its own."""
    address_file, processes = tmp_path_factory.mktemp("scheduler") / "address.json", []

    def start(program, *arguments):
        common = ["--host", "127.0.0.1", "--scheduler-file", address_file, "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *common, "--no-dashboard", *arguments]
        processes.append(subprocess.Popen(command, cwd=tmp_path_factory.mktemp(program), stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        while processes[0].poll() is None and not (address_file.exists() and address_file.read_text().endswith("}")):
            time.sleep(0.1)
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny")
        yield json.loads(address_file.read_text())["address"]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_dask_cluster_gives_the_local_results_without_a_shared_disk(tddp, calls, scheduler):
    line = f"{SMALL} --agents adp mine:Still --steps adp=500 mine:Still=5 --seeds 2"
    tddp(f"{line} --scheduler {scheduler}")
    assert not calls()
    tddp(f"{line} --out local --workers 1")
    remote, local = ([run.costs for run in read_results(f"{out}/results.json")] for out in ("out", "local"))
    assert (len(remote), remote) == (4, local)
