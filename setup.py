"""What pyproject.toml cannot declare: conf/ inside the wheel, and the optional CPU kernel."""

import platform
from pathlib import Path

from setuptools import Extension, find_namespace_packages, find_packages, setup

KERNEL = Path("torchvolt/solvers/kernel")
CONFIGS = [
    "torchvolt.conf",
    *(f"torchvolt.conf.{name}" for name in find_namespace_packages("conf", exclude=["__*"])),
]


def kernel(name: str, *flags: str) -> Extension:
    # Optional: without a C++ compiler the package still installs, and runs on the torch path.
    return Extension(
        f"torchvolt.solvers.kernel.{name}",
        sources=[str(KERNEL / f"{name}.cpp")],
        depends=[str(path) for path in KERNEL.glob("*.hpp")],
        extra_compile_args=[
            "-std=c++17",
            "-O3",
            "-g0",
            "-fno-wrapv",
            "-fno-math-errno",
            "-fvisibility=hidden",
            "-Wno-psabi",
            *flags,
        ],
        optional=True,
    )


kernels = [kernel("portable")]
if platform.machine() == "x86_64":
    kernels.append(kernel("avx2", "-mavx2", "-mfma"))

setup(
    packages=[*find_packages(include=["torchvolt*"]), *CONFIGS],
    package_dir={"torchvolt": "torchvolt", "torchvolt.conf": "conf"},
    ext_modules=kernels,
)
