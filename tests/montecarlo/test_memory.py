from dataclasses import replace

import pytest
import torch

from torchvolt.control.history import History
from torchvolt.control.settings import ControlSettings, SelectorSettings
from torchvolt.errors import InputError
from torchvolt.studies import memory
from torchvolt.studies.experiment import Experiment
from torchvolt.studies.memory import available_memory, memory_needed, require_memory
from torchvolt.studies.recording import Record


def day(experiment=None, controllers=("chase",), batch=4, record=None, **options):
    return memory_needed(55, 14421, experiment or Experiment(), controllers, batch, record, **options)


def test_the_estimate_covers_a_real_history():
    sample = torch.zeros(4, 55, dtype=torch.float64)
    history = History(sample)
    for _ in range(2100):
        history.append(sample, sample)
    held = history.v.untyped_storage().nbytes() + history.q.untyped_storage().nbytes()
    assert held < day(Experiment(steps=2100))["history"] < 2 * held


def test_each_part_follows_its_cause():
    plain = day()
    short_memory = replace(Experiment(), control=ControlSettings(selector=SelectorSettings(memory=100)))
    assert day(batch=8)["history"] == pytest.approx(2 * plain["history"])
    assert day(controllers=["droop"])["history"] < day(short_memory)["history"] < plain["history"] / 10
    assert day(days=4)["traces"] == 4 * plain["traces"]
    assert day(record=Record(models=True))["records"] > 2 * plain["records"]


def test_what_cannot_fit_is_refused_with_its_size():
    require_memory(day(batch=1))
    with pytest.raises(
        InputError, match=r"need about [\d,]+ GB of memory \(history .* is free on cpu: lower batch"
    ):
        require_memory(day(batch=10**7))


def test_a_container_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "stat").write_text("anon 400\nfile 9000\n")
    monkeypatch.setattr(memory, "CGROUP_FILES", [(tmp_path / "max", tmp_path / "stat", "anon")])
    (tmp_path / "max").write_text("1000\n")
    assert available_memory() == 600
    (tmp_path / "max").write_text("max\n")
    assert available_memory() > 10**6
