import numpy as np
import pytest

from tddp_gym.envs import named_plants
from tddp_scripts import benchmark, envs
from tddp_scripts.harness.store import read_results
from tddp_scripts.harness.suite import supported


@pytest.mark.parametrize(
    ("share", "error", "text"),
    [
        (0.13456, 0.001, "13%"),
        (0.01234, 0.0002, "1.2%"),
        (0.01634, 0.012, "2%"),
        (12.34, 0.5, "1,200%"),
        (-1.7e-6, 1e-6, "≤ 0.001%"),
        (0.001, 0.0025, "≤ 0.4%"),
        (-0.052, 0.004, "-5.2%"),
        (np.inf, 0, "> 10,000%"),
    ],
)
def test_a_figure_has_only_the_digits_that_its_error_supports(share, error, text):
    assert supported(share, error) == text


def test_the_suite_publishes_a_refusal_as_a_result(tmp_path, capsys):
    flags = "--suite --envs tddp/Milling-v0 tddp/Congestion-v0 --agents adp --seeds 1 --episodes 5 --workers 1"
    benchmark.main([*flags.split(), "--out", str(tmp_path)])
    assert [run.refused for run in read_results(tmp_path / "results.json")] == [True, False]
    assert "> 10,000% (1 refused)" in capsys.readouterr().out


def test_every_env_is_listed(capsys):
    envs.main([])
    listing = capsys.readouterr().out
    assert len(named_plants()) == 15
    assert all(name in listing for name in named_plants())
    assert "1, 3, 7 min" in listing
