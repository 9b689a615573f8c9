import sys

from mdtorch.runs.cli import main

if __name__ == "__main__":
    sys.exit(main())
