"""Waiting for the processes that a test starts."""

import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def _ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_all_end(processes):
    wait_until(lambda: all(map(_ended, processes)), 60)
