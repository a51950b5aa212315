import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from support import CUTTING, LINEAR, ROOT, TRAFFIC, TRAFFIC_NONLINEAR, cutting_log, excess_on_own_histories

from agents import ADPAgent, excess_cost, load_agent
from agents.baselines.settings import read_settings
from agents.common.interface.logger import read_scalars
from agents.data import read_log

COLUMNS = "--states position,velocity --inputs force --Q 100,100 --R 1"


def row(output, label):
    (line,) = [line for line in output.splitlines() if line.startswith(f"| {label}  ") or f"| {label} |" in line]
    return [cell.strip() for cell in line.split("|")[2:-1]]


def table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def save_log(name, rows, scale=1):
    np.savetxt(name, rows * [scale, 1, 1, 1], "%.9g", ",", header="time,position,velocity,force", comments="")


def test_train_then_evaluate(tddp):
    trained = tddp(f"train {CUTTING} --set mass=3 episode_duration=1 --out mine")
    scored = tddp("evaluate mine.zip --episodes 20 --gif run.gif")
    assert "mass=3" in scored
    assert row(scored, "mine.zip") == row(trained, "ADP")
    assert abs(float(row(scored, "mine.zip")[1].rstrip("%"))) < 0.1 < float(row(scored, "Initial gain")[1].rstrip("%"))
    with Image.open("run.gif") as animation, Image.open("mine-response.png") as plot:
        assert (animation.n_frames, plot.format) == (20, "PNG")
    assert read_scalars("runs/ADP_1")["eval/mean_reward"][-1] == (
        2_000,
        pytest.approx(-float(row(trained, "ADP")[0]), 1e-4),
    )


def test_train_a_baseline(tddp):
    trained = tddp(f"train {CUTTING} --agent ppo --steps 600 --options n_envs=2 n_steps=100 batch_size=100 --out ppo")
    assert row(tddp("evaluate ppo.zip --episodes 20"), "ppo.zip") == row(trained, "PPO")
    assert {"eval/excess_cost", "rollout/ep_rew_mean", "train/value_loss"} <= set(read_scalars("runs/PPO_1"))


def test_a_plant_from_a_file(tddp):
    Path("plant.json").write_text(json.dumps({"A": 1, "Ad": 1, "B": 1, "tau": 1}), encoding="utf-16")
    tddp(f"train {LINEAR} --set system=plant.json --out mine")
    assert float(row(tddp("evaluate mine.zip"), "mine.zip")[1].rstrip("%")) < 0.01


def test_traffic_reports_amplification_and_collisions(tddp):
    output = tddp(f"train {TRAFFIC_NONLINEAR} --agent dlqr --episodes 3 --set lead_speed=[[0,0],[3,-2],[6,0]]")
    assert "Collisions" in output
    assert re.fullmatch(r"1 → [\d.]+ → [\d.]+", row(output, "Linearised optimum")[-1])


@pytest.mark.parametrize("agent", ["adp", "identified-lqr"])
def test_fit_several_logs(tddp, agent):
    for seed in (0, 1):
        save_log(f"{seed}.csv", cutting_log(600, seed))
    output = tddp(f"fit 0.csv 1.csv --delay 1.3 {COLUMNS} --agent {agent} --out controller.zip --taps taps.csv")
    loaded = load_agent("controller.zip")
    assert re.search(r"verdict +good\nsteps +1,146", output)
    assert excess_on_own_histories(loaded) < 1e-3
    assert float(table("taps.csv")[0]["force_per_velocity"]) == -loaded.taps[0, -1]
    assert Path("controller-K1.png").stat().st_size > 5_000


def test_collect_then_fit_in_both_formats(tddp):
    tddp(f"collect {CUTTING} --steps 800 --out data.npz")
    tddp(f"collect {CUTTING} --steps 800 --out data.csv")
    tddp("fit data.npz --out a")
    assert "delay = 1.3 s (estimated)" in tddp(f"fit data.csv {COLUMNS} --delay estimate --window 1.3 --out b")
    assert ADPAgent.load("a").taps == pytest.approx(ADPAgent.load("b").taps, abs=1e-7)
    assert excess_cost(ADPAgent.load("a"), CUTTING, 10) < 1e-3


def test_the_stability_chart_matches_hayes_boundary(tddp):
    # x' = −b x(t − τ) is stable exactly when bτ < π/2.
    tddp(f"train {LINEAR} --agent optimal --out best")
    tddp(f"stability {LINEAR} --agent best.zip --points 7 --delays 0.25 1.75 --values 0.25 1.75 --out chart.png")
    cells = {(float(cell["delay"]), float(cell["factor on Ad"])): cell for cell in table("chart.csv")}
    assert len(cells) == 49
    for (tau, b), cell in cells.items():
        assert (float(cell["growth rate open loop"]) < 0) == (b * tau < np.pi / 2)
    assert float(cells[1, 1]["growth rate under best.zip"]) < float(cells[1, 1]["growth rate open loop"])


def test_paper(tddp):
    output = tddp("paper --seeds 1 --out paper")
    assert len(list(Path("paper").glob("*.png"))) == 5
    paper, ours, *_ = row(output, "Traffic: error of K0")
    assert (paper, float(ours) < 2e-3) == ("8.0e-04", True)
    costs = [float(line["Median"].replace(",", "")) for line in table("paper/table_1.csv")[:3]]
    assert costs[0] < min(costs[1:]) <= max(costs[1:]) < 1.03 * costs[0]


def test_study(tddp):
    tddp("study defaults --seeds 1 --out .")
    assert [(float(line["Worst excess"].rstrip("%")) < 0.1, line["Good"]) for line in table("defaults.csv")] == 8 * [
        (True, "1/1")
    ]


def test_speed_states_ratios_of_its_own_rates(tddp):
    tddp("speed --seconds 0.001 --out speed.csv")
    pendulum, cutting = table("speed.csv")[:2]
    rates = [float(line["Steps a second"].replace(",", "")) for line in (cutting, pendulum)]
    assert float(cutting["Ratio"].split()[0]) == pytest.approx(rates[0] / rates[1], rel=0.02)


def test_tune_records_every_trial_and_keeps_the_best(tddp):
    tddp(f"tune {CUTTING} --agent td3 --steps 100 --trials 3 --finalists 2 --workers 1 --out .")
    trials = json.loads(Path("td3-MetalCutting-v0.json").read_text())["trials"]
    assert [len(trial["scores"]) for trial in trials] == [2, 2, 1]
    assert sum(trials[0]["scores"]) <= sum(trials[1]["scores"])
    assert read_settings("td3.yml", CUTTING) == {"n_timesteps": 100, **trials[0]["settings"]}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fly", "unknown command"),
        ("train tddp/Nothing-v0", "Unknown env id"),
        ("train nowhere:Env", "Cannot import 'nowhere'"),
        (f"train {CUTTING} --agent dqn", "Unknown agent"),
        (f"train {CUTTING} --set detla=1", "no keyword 'detla'"),
        (f"train {CUTTING} --set dt", "name=value"),
        (f"train {CUTTING} --set dt=-1", "dt must be positive"),
        (f"train {CUTTING} --set Q=[1,-1]", "positive semidefinite"),
        (f"train {CUTTING} --set mass=heavy", "mass must be real"),
        (f"train {CUTTING} --options colour=1", "no option 'colour'"),
        (f"train {TRAFFIC} --steps 50", "too few"),
        ("train CartPole-v1 --agent sac", "only supports"),
        ("train Pendulum-v1", "no `task`"),
        ("evaluate nothing.zip", "no saved agent"),
        ("evaluate log.csv", "not a saved tddp-gym agent"),
        ("benchmark --steps ppo=few", "steps of ppo"),
        ("benchmark --seeds 0", "seeds must be"),
        (f"fit nothing.csv --delay 1.3 {COLUMNS}", "nothing.csv"),
        (f"fit log.csv --delay soon {COLUMNS}", "--delay must be numbers"),
        (f"fit log.csv --delay 1.3 {COLUMNS}", "log.csv: The data are too short"),
        (f"fit log.csv --delay 1.3 {COLUMNS} --taps log.csv", "one of the files being read"),
        (f"fit milliseconds.csv --delay 1.3 {COLUMNS}", "50 apart, more than the delay"),
        (f"fit log.csv milliseconds.csv --delay 1.3 {COLUMNS}", "Fit them apart"),
        ("stability --parameter colour", "no parameter"),
        ("study colour", "Unknown study"),
    ],
)
@pytest.mark.filterwarnings("ignore:milliseconds.csv.*taken for seconds")
def test_bad_input_ends_with_a_message(tddp, line, cause):
    save_log("log.csv", cutting_log(50))
    save_log("milliseconds.csv", cutting_log(50), 1000)
    with pytest.raises(SystemExit, match=f"(?s)^error: .*{cause}"):
        tddp(line)


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


def test_a_script_runs_by_its_path(tmp_path):
    python(ROOT / "scripts" / "collect.py", CUTTING, "--steps", "30", "--out", "data.csv", cwd=tmp_path, check=True)
    assert sum(line["lead_in"] == "0" for line in table(tmp_path / "data.csv")) == 33


def test_a_shadowed_agents_package_is_explained(tmp_path):
    (tmp_path / "agents.py").write_text("")
    options = {"env": {**os.environ, "PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
    result = python("-m", "tddp_scripts", "train", CUTTING, **options)
    assert "shadows it" in result.stderr
    assert "Traceback" not in result.stderr
    python("-c", f"import gymnasium; gymnasium.make('tddp_gym:{CUTTING}').reset()", check=True, **options)


def test_a_missing_extra_names_its_install_command(tddp, monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(SystemExit, match=r"pip install \"\.\[baselines\]\""):
        tddp(f"benchmark --agents ppo --envs {CUTTING}")
    output = tddp(f"benchmark --quick --envs {CUTTING} --workers 1 --episodes 3 --steps adp=300 adp-no-gain=300")
    assert "Left out" in output
    assert "| ADP " in output


def test_a_collected_log_counts_seconds(tddp):
    tddp("collect tddp/Distillation-v0 --steps 200 --out log.csv")
    assert read_log("log.csv", 3, 5).dt == 60 * gym.make("tddp/Distillation-v0").unwrapped.task.dt
