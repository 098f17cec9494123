"""`torchkn rescore`, from a checkout."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from torchkn.__main__ import main

if __name__ == "__main__":
    sys.exit(main(["rescore", *sys.argv[1:]]))
