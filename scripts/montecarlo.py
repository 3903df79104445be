"""The same as `torchvolt montecarlo`."""

import sys

from torchvolt.app.cli import main

if __name__ == "__main__":
    sys.exit(main(["montecarlo", *sys.argv[1:]]))
