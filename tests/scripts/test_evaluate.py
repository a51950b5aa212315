import re

import pytest
from support import CUTTING

RESCALED = CUTTING.replace("tddp/", "tddp-rl/")


@pytest.mark.parametrize(("trained_on", "scored_on"), [(CUTTING, RESCALED), (RESCALED, CUTTING)])
def test_either_id_of_a_plant_scores_any_agent(tddp, trained_on, scored_on):
    tddp(f"train {trained_on} --agent optimal --episodes 1 --out best")
    shown = tddp(f"evaluate best.zip --env {scored_on} --episodes 2 --set episode_duration=1")
    assert abs(float(re.search(r"best.zip .*?(\S+)%", shown)[1])) < 1e-3


def test_a_baseline_from_the_training_id_scores_the_same_on_the_plant(tddp):
    trained = tddp("train tddp-rl/MetalCutting-v1 --agent a2c --steps 10 --episodes 2 --out model")
    scored = tddp(f"evaluate model.zip --env {CUTTING} --episodes 2")
    assert re.search(r"A2C .*?(\S+%)", trained.partition("Controller")[2])[1] in scored
