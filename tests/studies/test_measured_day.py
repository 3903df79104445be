"""The expected figures on the measured day."""

import pytest
import torch

from torchvolt.grid.sce import sce56
from torchvolt.io.traces import load_trace
from torchvolt.studies.recording import Record
from torchvolt.studies.scenario import prepare

pytestmark = pytest.mark.usefixtures("unchecked_shapes")


@pytest.fixture(scope="module")
def day(measured_folder):
    return prepare(sce56(), load_trace(measured_folder), guesses=1)


def scores(day, name):
    with torch.inference_mode():
        return day.run(name, Record(runs=0, curves=False)).figures()


@pytest.mark.parametrize(
    ("name", "mistakes"),
    [("uncontrolled", 11726), ("li_feasible", 11553), ("li_optimal", 11160), ("known", 1)],
)
def test_mistakes_of_the_baselines(day, name, mistakes):
    found = scores(day, name)
    assert found["mistakes"] == [mistakes]
    assert name != "uncontrolled" or found["mistakes_strict"] == [11827]


def test_chase_learns_enough_to_control(day):
    found = scores(day, "chase")
    # The loop is chaotic, so only the size of these carries over between processors.
    assert 500 < found["mistakes"][0] < 5000
    assert 40 < found["model_error_final"][0] < 75
    assert found["empty_sets"] == found["failed_updates"] == found["failed_actions"] == [0]
