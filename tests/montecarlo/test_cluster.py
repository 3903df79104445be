import importlib.util
import json
import os
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace
from unittest.mock import MagicMock

import psutil
import pytest

from tests.montecarlo.cases import small_study
from tests.montecarlo.processes import ROOT, assert_all_end
from torchvolt.errors import InputError
from torchvolt.studies.montecarlo import Execution, run_study
from torchvolt.studies.montecarlo.cluster import RayPool
from torchvolt.studies.montecarlo.study import release


@pytest.mark.skipif(not importlib.util.find_spec("ray"), reason="needs the extra 'ray'")
def test_a_local_cluster_stays_on_loopback_and_outlives_a_killed_worker(tmp_path, unbroken):
    # Ray writes its access token into the home folder.
    variables = os.environ | {"DEATH_MARKER": str(tmp_path / "died"), "HOME": str(tmp_path)}
    command = [sys.executable, "-m", "tests.montecarlo.on_ray", tmp_path / "found.json"]
    subprocess.run(command, cwd=ROOT, env=variables, check=True, timeout=600)
    found = json.loads((tmp_path / "found.json").read_text())
    assert (tmp_path / "died").exists()
    assert (found["figures"], found["failures"]) == (unbroken.figures, unbroken.failures)
    assert found["addresses"]
    assert set(found["addresses"]) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert {"raylet", "gcs_server"} <= set(found["commands"])
    # The process that would ask the clouds' metadata services.
    assert "dashboard.py" not in found["commands"]
    for pid in found["pids"]:
        with suppress(psutil.NoSuchProcess):
            assert_all_end([psutil.Process(pid)])


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(InputError, match="extra 'ray'"):
        run_study(small_study(), Execution(ray_address="local"))


@pytest.fixture
def mock_ray(monkeypatch):
    ray = MagicMock(spec=None, exceptions=SimpleNamespace(RayError=LookupError))
    ray.is_initialized.return_value = False
    ray.cluster_resources.return_value = {"CPU": 16, "GPU": 2}
    ray.nodes.return_value = [{"Alive": True, "Resources": {"CPU": 16, "memory": 16e9}}]
    ray.get.return_value = release(), 8 * 10**9
    monkeypatch.setattr("torchvolt.studies.montecarlo.cluster.import_extra", lambda *_: ray)
    return ray


@pytest.mark.parametrize(
    ("device", "expected"), [("auto", ("cuda", 2, 8e9, 1)), ("cpu", ("cpu", 16, 1e9, 0))]
)
def test_a_task_gets_a_gpu_where_there_is_one(mock_ray, device, expected):
    pool = RayPool(small_study(), "auto", device, 1)
    pool.close()
    gpus = mock_ray.remote().options.call_args.kwargs["num_gpus"]
    assert (pool.device, pool.slots, pool.slot_memory, gpus) == expected
    mock_ray.shutdown.assert_called_once()


def test_a_cluster_that_cannot_serve_is_refused_and_left(mock_ray):
    mock_ray.get.return_value = "0.0.1", 10**9
    with pytest.raises(InputError, match=r"workers have torchvolt 0\.0\.1"):
        RayPool(small_study(), "auto", "auto", 1)
    mock_ray.init.side_effect = ConnectionError("nothing is running")
    with pytest.raises(InputError, match=r"ray\.address=auto: nothing is running"):
        RayPool(small_study(), "auto", "auto", 1)
    assert mock_ray.shutdown.call_count == 2
