"""Chunks as Ray tasks."""

import logging
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

import torch

from torchvolt.errors import InputError, import_extra
from torchvolt.studies.memory import available_memory
from torchvolt.studies.montecarlo.chunks import Chunk, Report, Setback, run_chunk
from torchvolt.studies.montecarlo.pools import ONE_THREAD
from torchvolt.studies.montecarlo.study import MonteCarlo, release

LOCAL = "local"
LOOPBACK = (LOCAL, "localhost", "127.0.0.1", "::1")
# The store holds the study and little else. Ray's default is a third of the machine.
LEAST_STORE_BYTES = 100_000_000


def _task(study: MonteCarlo, chunk: Chunk, device: str) -> Report:
    torch.set_num_threads(1)
    return run_chunk(study, chunk, device)


def _inspect(device: str) -> tuple[str, int]:
    return release(), available_memory(device)


def _connect(stack: ExitStack, address: str, cores: int, store_bytes: int) -> Any:
    """Ray, connected until `stack` closes. A local cluster listens on 127.0.0.1 and contacts nothing else."""
    ray = import_extra("ray", "ray")
    if ray.is_initialized():
        if address != "auto":
            raise InputError(
                f"Ray is already connected; use the address 'auto' to run on it, not {address!r}"
            )
        return ray
    stack.enter_context(patch.dict("os.environ", ONE_THREAD, RAY_USAGE_STATS_ENABLED="0"))
    if urlsplit(f"//{address}").hostname in LOOPBACK:
        # Otherwise each process finds its address by a UDP connect to a public DNS server, and listens there.
        # The variable's name notwithstanding, it holds on Linux too.
        stack.enter_context(patch.dict("os.environ", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"))
        stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
    options: dict[str, Any] = {}
    if address == LOCAL:
        # Even with the dashboard and the statistics off, this server asks three clouds' metadata services
        # where it runs, and no option stops that. Tasks do not need it.
        stack.enter_context(patch("ray._private.node.Node.start_api_server"))
        options = {
            "num_cpus": cores,
            "num_gpus": torch.cuda.device_count(),
            "resources": {"TPU": 0},  # On finding one, Ray would ask Google's metadata service about it.
            "include_dashboard": False,
            "object_store_memory": store_bytes,
        }
    stack.callback(ray.shutdown)
    ray.init(address, logging_level=logging.WARNING, **options)
    return ray


class RayPool:
    """`slots` tasks fit the cluster at once, each with `slot_memory` bytes on its `device`."""

    def __init__(self, study: MonteCarlo, address: str, device: str, local_cores: int) -> None:
        self._running: dict[Any, Chunk] = {}
        with ExitStack() as stack:
            # A trace is at most p, q and the PV.
            store_bytes = LEAST_STORE_BYTES + 3 * study.trace.p_mw.untyped_storage().nbytes()
            try:
                self._ray = ray = _connect(stack, address, local_cores, store_bytes)
            except InputError:
                raise
            except (OSError, ValueError, RuntimeError, ImportError) as error:
                raise InputError(f"cannot use Ray at ray.address={address}: {error}") from error
            self._survey(device)
            # Ray would retry a dead worker's chunk whole, where the caller narrows down the guess at fault.
            self._task = ray.remote(_task).options(max_retries=0, **self._needs)
            self._study = ray.put(study)
            self._stack = stack.pop_all()

    def _survey(self, device: str) -> None:
        ray, total = self._ray, self._ray.cluster_resources()
        gpus = 0 if device == "cpu" else int(total.get("GPU", 0))
        if device == "cuda" and not gpus:
            raise InputError("device=cuda, but the Ray cluster has no GPU")
        self.device, self.slots = ("cuda", gpus) if gpus else ("cpu", max(1, int(total.get("CPU", 0))))
        self._needs = {"num_cpus": 1, "num_gpus": min(gpus, 1)}
        try:
            theirs, free = ray.get(ray.remote(_inspect).options(**self._needs).remote(self.device))
        except ray.exceptions.RayError as error:
            raise InputError(
                f"Ray's workers cannot run torchvolt; install it on each node: {error}"
            ) from error
        if theirs != release():
            raise InputError(f"Ray's workers have torchvolt {theirs}, but this is {release()}")
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"] and not gpus]
        self.slot_memory = int(
            min([free, *(n.get("memory", free) / n["CPU"] for n in nodes if n.get("CPU"))])
        )

    def submit(self, chunk: Chunk) -> None:
        self._running[self._task.remote(self._study, chunk, self.device)] = chunk

    def collect(self) -> Report:
        (task,), _ = self._ray.wait(list(self._running))
        chunk = self._running.pop(task)
        try:
            return self._ray.get(task)
        except self._ray.exceptions.RayTaskError as error:
            # A member's own error does not get this far, so the task could not even start.
            raise InputError(f"a Ray worker cannot run this study: {error.cause!r}") from error
        except self._ray.exceptions.RayError as error:
            return [Setback(chunk, f"its worker died ({type(error).__name__})", died=True)]

    def close(self) -> None:
        with self._stack:
            for task in self._running:
                self._ray.cancel(task, force=True)
