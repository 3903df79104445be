"""Cuts a study into chunks and sees each one through. Nothing here changes a result."""

import math
import os
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchvolt.errors import InputError, refuse
from torchvolt.studies.memory import GB, available_memory, gigabytes, require_memory
from torchvolt.studies.montecarlo.chunks import Chunk, Piece, Setback
from torchvolt.studies.montecarlo.cluster import RayPool
from torchvolt.studies.montecarlo.pools import InlinePool, Pool, ProcessPool
from torchvolt.studies.montecarlo.results import Results
from torchvolt.studies.montecarlo.study import MonteCarlo

# On a CPU a larger chunk is hardly faster, and an interruption loses more.
CHUNK = {"cpu": 32, "cuda": 1024}
# A worker's interpreter and libraries, beside what it shares with the others.
WORKER_BYTES = 300_000_000
SHARE_OF_FREE_MEMORY = 0.7
DEATHS_PER_GUESS = 3


@dataclass(frozen=True)
class Execution:
    """How a study is run.

    workers: chunks at once; by default one per core or GPU. 0 runs them in this process.
    memory_gb: the budget of one worker's chunk; by default an even share of most of what is free.
    chunk: the most guesses in a chunk, if the budget allows that many.
    device: "cpu", "cuda", or "auto" for GPUs where there are any.
    ray_address: a Ray cluster to run on, or "local" to start one.
    """

    workers: int | None = None
    memory_gb: float | None = None
    chunk: int | None = None
    device: str = "auto"
    ray_address: str | None = None

    def __post_init__(self) -> None:
        refuse("the study cannot run", self._faults())

    def _faults(self) -> Iterator[str]:
        for name, least in (("workers", 1 if self.ray_address else 0), ("chunk", 1)):
            if (value := getattr(self, name)) is not None and not (isinstance(value, int) and value >= least):
                yield f"{name} must be a whole number of at least {least}, got {value}"
        budget = self.memory_gb
        if budget is not None and not (isinstance(budget, int | float) and 0 < budget < math.inf):
            yield f"memory_gb must be a positive number, got {budget}"
        if self.device not in ("auto", "cpu", "cuda"):
            yield f"device must be auto, cpu or cuda, got {self.device}"


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def size_chunks(
    study: MonteCarlo, execution: Execution, workers: int, kind: str, free: int
) -> tuple[int, int]:
    """How many workers `free` bytes allow, and how many guesses each may take at once."""
    one, overhead = sum(study.memory(1).values()), WORKER_BYTES if kind == "cpu" else 0
    usable = SHARE_OF_FREE_MEMORY * free
    workers = max(1, min(workers, int(usable // (one + overhead))))
    budget = max(one, usable / workers - overhead)
    if execution.memory_gb is not None:
        if one > execution.memory_gb * GB:
            raise InputError(
                f"one guess needs about {gigabytes(one)}, more than memory_gb={execution.memory_gb}"
            )
        budget = min(budget, execution.memory_gb * GB)
    sizes = range(1, (execution.chunk or CHUNK[kind]) + 1)
    return workers, bisect_right(sizes, budget, key=lambda size: sum(study.memory(size).values()))


def plan(results: Results, workers: int, size: int) -> list[Chunk]:
    """Even chunks of all that has not finished, in a number that keeps every worker busy to the end."""
    groups: dict[tuple[str, ...], list[int]] = {}
    varying = [name for name, shared in results.shared.items() if not shared]
    for guess in range(results.batch):
        if names := tuple(name for name in varying if not results.finished[name][guess]):
            groups.setdefault(names, []).append(guess)
    chunks = [
        Chunk((name,), (0,)) for name, done in results.finished.items() if name not in varying and not done[0]
    ]
    for names, guesses in groups.items():
        count = min(len(guesses), workers * math.ceil(len(guesses) / (workers * size)))
        chunks += [Chunk(names, tuple(part.tolist())) for part in np.array_split(guesses, count)]
    return chunks


def retries(setback: Setback) -> list[Chunk]:
    """Smaller chunks that close in on the fault. None, once it is pinned on one guess and one controller."""
    names, guesses, suspects = setback.chunk.controllers, setback.chunk.guesses, setback.suspects
    if len(guesses) > 1:
        half, cleared = len(guesses) // 2, tuple(guess for guess in guesses if guess not in suspects)
        parts = [*((guess,) for guess in suspects), cleared] if suspects else [guesses[:half], guesses[half:]]
        return [Chunk(names, part) for part in parts if part]
    if len(names) > 1:
        return [Chunk((name,), guesses) for name in names]
    # A death may have had nothing to do with the guess.
    deaths = setback.chunk.deaths + 1
    return [replace(setback.chunk, deaths=deaths)] if setback.died and deaths < DEATHS_PER_GUESS else []


def _open_pool(study: MonteCarlo, execution: Execution, stack: ExitStack) -> tuple[Pool, int, int]:
    """A pool that `stack` will close, with its number of workers and its chunk size."""
    if execution.ray_address:
        cores = execution.workers or local_cores()
        cluster = stack.enter_context(closing(RayPool(study, execution.ray_address, execution.device, cores)))
        workers = execution.workers or cluster.slots
        free = workers * cluster.slot_memory
        return cluster, *size_chunks(study, execution, workers, cluster.device, free)
    gpus = [] if execution.device == "cpu" else [f"cuda:{i}" for i in range(torch.cuda.device_count())]
    if execution.device == "cuda" and not gpus:
        raise InputError("device=cuda, but torch finds no GPU")
    devices = gpus or ["cpu"]
    require_memory(study.memory(1), devices[0], "one guess")
    wanted = (len(gpus) or local_cores()) if execution.workers is None else execution.workers
    free = sum(map(available_memory, devices[: max(wanted, 1)]))
    workers, size = size_chunks(study, execution, wanted, "cuda" if gpus else "cpu", free)
    pool = ProcessPool(study, (devices * workers)[:workers]) if wanted else InlinePool(study, devices[0])
    return stack.enter_context(closing(pool)), workers, size


def run_study(
    study: MonteCarlo,
    execution: Execution | None = None,
    *,
    resume: Results | None = None,
    on_piece: Callable[[Piece], object] | None = None,
) -> Results:
    """Run all that `resume` lacks, its failures included, and add it there.

    `on_piece` is told of each result, and of each guess's failure, as it arrives.
    """
    results = resume or Results(study.batch, {name: study.shares(name) for name in study.controllers})
    if all(finished.all() for finished in results.finished.values()):
        return results

    def keep(piece: Piece) -> None:
        results.add(piece)
        if on_piece:
            on_piece(piece)

    with ExitStack() as stack:
        pool, workers, size = _open_pool(study, execution or Execution(), stack)
        queue, running = deque(plan(results, workers, size)), 0
        while queue or running:
            while queue and running < workers:
                pool.submit(queue.popleft())
                running += 1
            running -= 1
            for item in pool.collect():
                if isinstance(item, Piece):
                    keep(item)
                elif smaller := retries(item):
                    queue.extendleft(reversed(smaller))
                else:
                    keep(Piece(item.chunk.controllers[0], list(item.chunk.guesses), error=item.reason))
    return results
