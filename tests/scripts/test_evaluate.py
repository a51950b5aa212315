import re

import pytest
from support import CUTTING

RESCALED = CUTTING.replace("tddp/", "tddp-rl/")


@pytest.mark.parametrize(("trained_on", "scored_on"), [(CUTTING, RESCALED), (RESCALED, CUTTING)])
def test_either_id_of_a_plant_scores_any_agent(tddp, trained_on, scored_on):
    tddp(f"train {trained_on} --agent optimal --episodes 1 --out best")
    shown = tddp(f"evaluate best.zip --env {scored_on} --episodes 2 --set episode_duration=1")
    assert abs(float(re.search(r"best.zip .*?(\S+)%", shown)[1])) < 1e-3
