"""The same as `torchvolt run`."""

import sys

from torchvolt.app.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
