"""The asv suite."""

import sys
from pathlib import Path

# asv imports this folder alone. The root goes last, so that socpkern is the installed revision.
sys.path.append(str(Path(__file__).resolve().parents[2]))
