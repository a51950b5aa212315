"""Runs each page's snippets in order, in an empty folder. A block after `<!-- not run -->` is only tried."""

import functools
import importlib
import re
import shlex

import numpy as np
import pytest
import tyro
from publish import COMPARISONS
from support import ROOT
from tables import PAGES, refreshed

from agents.baselines.settings import DELAY_METHODS
from tddp_gym.envs import open_task_ids
from tddp_scripts.harness.statistics import group
from tddp_scripts.harness.store import PUBLISHED, PUBLISHED_SUITE, read_results

BLOCK = re.compile(r"(<!-- not run -->\n)?```(python|bash)\n(.*?)```", re.DOTALL)
by_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@by_page
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for skipped, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            # A long training run is cut short.
            exec(compile(code.replace("100_000", "64") if skipped else code, page.name, "exec"), namespace)
            continue
        for program, *words in (
            shlex.split(line, comments=True)
            for line in code.replace("\\\n", "").replace("=500000", "=8000").splitlines()
        ):
            assert skipped or program == "tddp"
            if program == "tddp":
                script = importlib.import_module(f"tddp_scripts.{words[0]}")
                if skipped:
                    tyro.cli(functools.wraps(getattr(script, words[0]))(lambda *_, **__: None), args=words[1:])
                else:
                    script.main(words[1:])


@by_page
def test_no_table_is_stale(page):
    text = page.read_text(encoding="utf-8")
    assert refreshed(text) == text, "Run `make tables`."


@pytest.mark.parametrize(("page", "figure"), [("README.md", " simulated logs"), ("docs/results/suite.md", "% ")])
def test_a_changed_figure_is_found(page, figure):
    text = (ROOT / page).read_text(encoding="utf-8")
    assert refreshed(changed := text.replace(figure, f"9{figure}")) != changed


@by_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)# ]*)#?([^) ]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("path", sorted(set(PUBLISHED.glob("*.json")) - {PUBLISHED_SUITE}), ids=lambda path: path.stem)
def test_published_runs_are_those_that_their_comparison_plans_today(path):
    planned, published = COMPARISONS[path.stem](), [run.config for run in read_results(path)]
    assert [config for config in published if config not in planned] == []
    assert [config for config in planned if config not in published] == []


@pytest.mark.parametrize("task", open_task_ids())
def test_general_learners_stay_a_quarter_above_the_best_known_controller_of_an_open_task(task):
    (agents,) = group([run for run in read_results(PUBLISHED / "open.json") if run.config.env.name == task]).values()
    costs = {agent: np.median([np.mean(run.costs) for run in runs]) for agent, runs in agents.items()}
    close = {agent for agent, cost in costs.items() if cost < 1.25 * costs["optimal"]}
    assert {"ppo", "ppo_lstm", "sac", "td3", "ars"} <= costs.keys()
    assert close - set(DELAY_METHODS) == ({"optimal", "adp"} if "HiddenLag" in task else {"optimal"})
