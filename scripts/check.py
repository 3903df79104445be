"""The same as `torchvolt check`."""

import sys

from torchvolt.app.cli import main

if __name__ == "__main__":
    sys.exit(main(["check", *sys.argv[1:]]))
