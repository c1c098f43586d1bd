"""Lets `python -m robustcvx` run the command."""

import sys

from robustcvx.cli import main

if __name__ == "__main__":
    sys.exit(main())
