"""Where chunks run on this machine: in worker processes, or in the caller's."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any, Protocol, runtime_checkable
from unittest.mock import patch

import torch

from torchvolt.errors import InputError
from torchvolt.studies.montecarlo.chunks import Chunk, Report, Setback, run_chunk
from torchvolt.studies.montecarlo.study import MonteCarlo

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
FAILED_STARTS = 3


@runtime_checkable
class Pool(Protocol):
    """The caller decides how many chunks are out at once."""

    def submit(self, chunk: Chunk) -> None: ...

    def collect(self) -> Report:
        """Wait for any one chunk. A worker's death is reported as a setback."""

    def close(self) -> None:
        """Stop at once whatever still runs."""


class InlinePool:
    """No workers, so a debugger sees the loop, and a crash ends the study."""

    def __init__(self, study: MonteCarlo, device: str) -> None:
        self._study, self._device = study, device
        self._chunks: list[Chunk] = []

    def submit(self, chunk: Chunk) -> None:
        self._chunks.append(chunk)

    def collect(self) -> Report:
        return run_chunk(self._study, self._chunks.pop(0), self._device)

    def close(self) -> None:
        self._chunks.clear()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _serve(connection: Connection, device: str) -> None:
    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    torch.set_num_threads(1)
    with suppress(EOFError, OSError):
        study = pickle.loads(connection.recv_bytes())
        connection.send("ready")
        while True:
            connection.send(run_chunk(study, connection.recv(), device))


class _Worker:
    def __init__(self, context: Any, device: str) -> None:
        self.device = device
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, device), daemon=True)
        with theirs, patch.dict(os.environ, ONE_THREAD):
            self.process.start()

    def stop(self) -> str:
        """End the process, and say how it ended."""
        self.connection.close()
        self.process.kill()
        self.process.join()
        code = self.process.exitcode
        self.process.close()
        return f"signal {-code}" if code < 0 else f"exit status {code}"


class ProcessPool:
    """One thread to a process. Unlike the standard library's pools, it knows on which chunk one died."""

    def __init__(self, study: MonteCarlo, devices: Sequence[str]) -> None:
        # Not a plain fork, which is unsafe once threads or CUDA have run. The server imports torch just once.
        self._context: Any = multiprocessing.get_context("spawn" if os.name == "nt" else "forkserver")
        self._context.set_forkserver_preload([__name__])
        # A connection's own pickler would move the tensors to shared memory, of which containers have little.
        self._study = pickle.dumps(study)
        self._vacant = list(devices)
        self._workers: dict[_Worker, Chunk | None] = {}

    def _dismiss(self, worker: _Worker) -> str:
        del self._workers[worker]
        self._vacant.append(worker.device)
        return worker.stop()

    def _hire(self) -> _Worker:
        for _ in range(FAILED_STARTS):
            try:
                worker = _Worker(self._context, self._vacant[-1])
            except (EOFError, OSError) as error:
                ending = repr(error)
                continue
            self._vacant.pop()
            self._workers[worker] = None
            with suppress(EOFError, OSError):
                worker.connection.send_bytes(self._study)
                worker.connection.recv()
                return worker
            ending = self._dismiss(worker)
        raise InputError(
            f"the worker processes do not start ({ending}). A script must run its study under "
            "`if __name__ == '__main__':`, with its own controllers in an importable file; or set workers=0"
        )

    def submit(self, chunk: Chunk) -> None:
        worker = next((worker for worker, busy in self._workers.items() if not busy), None) or self._hire()
        self._workers[worker] = chunk
        with suppress(OSError):  # If it has died meanwhile, `collect` finds out.
            worker.connection.send(chunk)

    def collect(self) -> Report:
        busy = {worker.connection: (worker, chunk) for worker, chunk in self._workers.items() if chunk}
        worker, chunk = busy[wait(list(busy))[0]]
        self._workers[worker] = None
        try:
            return worker.connection.recv()
        except (EOFError, OSError):
            return [Setback(chunk, f"its worker died ({self._dismiss(worker)})", died=True)]

    def close(self) -> None:
        for worker in list(self._workers):
            self._dismiss(worker)
