"""Peak memory of a Monte-Carlo study at 64 and at 640 guesses. Arguments are further overrides."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil

STUDY = ("+setting=large", "controllers=[known,chase]", "steps=100", "workers=1", "device=cpu")


def peaks(batch: int, overrides: list[str]) -> tuple[int, int]:
    """The largest resident size in bytes of the command itself, and of any process below it."""
    own = below = 0
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "torchvolt.app", "montecarlo", *STUDY, f"batch={batch}", f"hydra.run.dir={folder}"]
        process = psutil.Popen([sys.executable, *command, *overrides], stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                own = max(own, process.memory_info().rss)
                below = max([below, *(child.memory_info().rss for child in process.children(recursive=True))])
            time.sleep(0.1)
    if process.returncode:
        sys.exit(process.returncode)
    return own, below


if __name__ == "__main__":
    for batch in (64, 640):
        own, below = peaks(batch, sys.argv[1:])
        print(f"{batch:4} guesses: command {own / 1e6:.0f} MB, worker {below / 1e6:.0f} MB")
