"""Against a real Dask cluster on 127.0.0.1, whose processes share no folder with the client."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from support import CUTTING, ROOT

from agents.env_spec import EnvSpec
from tddp_gym import TddpError
from tddp_scripts.harness.runs import RunConfig
from tddp_scripts.harness.store import RunStore
from tddp_scripts.harness.workers import run_all

dask = pytest.importorskip("dask")
pytest.importorskip("distributed")

AGENT = """
import os, numpy
from crew_parts import settings

class Damper:
    def __init__(self, env, seed):
        if seed == 13:
            os._exit(1)

    def learn(self, total_timesteps):
        pass

    def predict(self, observations, deterministic=True):
        import crew_sign

        return crew_sign.SIGN * settings.GAIN * observations[:, -1:], None
"""
# As if the package were not installed.
WITHOUT_TDDP = """
class Missing:
    def find_spec(self, name, *_):
        if name in ("tddp_gym", "agents", "tddp_scripts"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
sys.meta_path.insert(0, Missing())
"""


class Cluster:
    """The scheduler never has tddp-gym."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.scheduler = self.start("scheduler", WITHOUT_TDDP, "--port", "0")
        file = folder / "scheduler.json"
        while not (file.exists() and file.read_text().endswith("}")):
            assert self.scheduler.poll() is None
            time.sleep(0.1)
        self.address = json.loads(file.read_text())["address"]

    def start(self, program, preamble, *arguments):
        code = f"import sys\n{preamble}\nfrom distributed.cli.dask_{program} import main\nmain()"
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-c", code, *local, "--scheduler-file", "scheduler.json", *arguments]
        self.processes.append(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL))
        return self.processes[-1]

    def add_worker(self, preamble=""):
        return self.start("worker", preamble, "--nthreads", "2", "--no-nanny")

    def wait_for_workers(self, count):
        from distributed import Client

        with Client(self.address) as client:
            client.wait_for_workers(count, timeout=120)


@pytest.fixture
def cluster(tmp_path_factory):
    started = Cluster(tmp_path_factory.mktemp("cluster"))
    yield started
    for process in started.processes:
        process.kill()
        process.wait()


@pytest.fixture(autouse=True)
def crew(tmp_path, monkeypatch):
    """An agent in the working directory, with a sibling package and a sibling that it imports late."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("crew_parts").mkdir()
    files = {"crew": AGENT, "crew_sign": "SIGN = -1", "crew_parts/__init__": "", "crew_parts/gain": "GAIN = 0.04"}
    for name, source in {**files, "crew_parts/settings": "from .gain import GAIN", "crew_unused": ""}.items():
        Path(f"{name}.py").write_text(source)
    yield
    for name in [name for name in sys.modules if name.startswith("crew")]:
        del sys.modules[name]


def configs(*seeds):
    return [RunConfig(EnvSpec(CUTTING), "crew:Damper", 1, seed, episodes=2) for seed in seeds]


def test_a_key_covers_the_modules_that_an_agent_imports_and_no_others():
    keys = [configs(0)[0].key()]
    for name in ("crew_unused", "crew_sign", "crew_parts/gain", "crew_parts/__init__"):
        with open(f"{name}.py", "a") as file:
            file.write("\n# edited")
        keys.append(configs(0)[0].key())
    assert keys[0] == keys[1]
    assert len(set(keys)) == 4


def test_runs_wait_aloud_for_a_worker_follow_each_edit_and_stop_when_it_is_gone(cluster, capsys):
    threading.Timer(1, cluster.add_worker).start()
    (damped,), _ = run_all(configs(0), RunStore("runs"), scheduler=cluster.address)
    assert f"Start one with `dask worker {cluster.address}" in capsys.readouterr().err

    store = RunStore("runs")
    store.key(configs(1)[0])
    Path("crew_parts/gain.py").write_text("GAIN = 0")
    results, (failure,) = run_all(configs(0, 1), store, scheduler=cluster.address)
    assert [run.config.seed for run in results] == [0]
    assert results[0].excess() > 2 * damped.excess() > 0
    assert "not the one that this command started with" in failure

    with (
        dask.config.set({"tddp.worker-timeout": "0.5s"}),
        pytest.raises(TddpError, match=r"no usable worker .* 1 runs"),
    ):
        run_all(configs(2, 13, 3), store, scheduler=cluster.address)
    assert [store.get(config) is not None for config in configs(2, 13, 3)] == [True, False, False]


def test_a_run_that_kills_its_workers_fails_alone(cluster):
    for _ in range(2):
        cluster.add_worker()
    cluster.wait_for_workers(2)
    results, failures = run_all(configs(13, 0, 1, 2, 3), RunStore("runs"), scheduler=cluster.address)
    assert [run.config.seed for run in results] == [0, 1, 2, 3]
    assert failures == [f"{configs(13)[0]}: its worker died, and so did the next one"]


def test_workers_with_other_code_or_none_are_named_and_store_nothing(cluster, tmp_path_factory, capsys):
    other = tmp_path_factory.mktemp("other")
    shutil.copytree(ROOT / "tddp_gym", other / "tddp_gym")
    with open(other / "tddp_gym" / "errors.py", "a") as file:
        file.write("# another commit\n")
    cluster.add_worker(f"sys.path.insert(0, {str(other)!r})")
    cluster.add_worker(WITHOUT_TDDP)
    cluster.wait_for_workers(2)
    with pytest.raises(TddpError, match=r"No worker .* can be used"):
        run_all(configs(0, 1), RunStore("runs"), scheduler=cluster.address)
    said = capsys.readouterr().err
    assert "it has no tddp-gym" in said
    assert "it has tddp-gym 0." in said
    assert not os.listdir("runs")


def test_a_lost_scheduler_gives_one_sentence(cluster):
    command = [sys.executable, "-m", "tddp_scripts", "benchmark", "--envs", CUTTING, "--agents", "optimal"]
    with subprocess.Popen([*command, "--scheduler", cluster.address], stderr=subprocess.PIPE, text=True) as client:
        assert "Waiting for workers" in client.stderr.readline()
        cluster.scheduler.kill()
        said = client.stderr.read()
    assert client.returncode == 1
    assert "was lost. The finished runs are stored" in said
    assert "Traceback" not in said
