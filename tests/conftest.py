import os
from pathlib import Path

import jaxtyping
import pytest

# The tests run in parallel processes; threads on top of that only slow them down.
for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

DATA = Path(os.environ.get("TORCHVOLT_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture
def unchecked_shapes():
    """For long runs, whose time the checks would triple. Short tests cover the same code with them."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)


def third_party(name):
    if not (DATA / name).is_dir():
        pytest.skip(f"{name} is not shipped; set TORCHVOLT_DATA to the folder that holds it")
    return DATA / name


@pytest.fixture(scope="session")
def measured_folder():
    return third_party("measured_day")


@pytest.fixture(scope="session")
def opendss_folder():
    return third_party("opendss_shapes")
