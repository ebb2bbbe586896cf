"""The `mortgp` command, from a checkout."""

import sys

from mortgp.cli import main

if __name__ == "__main__":
    sys.exit(main())
