"""Run a command with the stand-in."""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from cuda_stand_in import environment

    os.execvpe(sys.argv[1], sys.argv[1:], environment())
