"""The same as `torchvolt sensitivity`."""

import sys

from torchvolt.app.cli import main

if __name__ == "__main__":
    sys.exit(main(["sensitivity", *sys.argv[1:]]))
