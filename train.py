"""Solve a problem: `python train.py --help`. The installed `mdtorch` command is the same."""

import sys

from mdtorch.runs.cli import main

if __name__ == "__main__":
    sys.exit(main())
