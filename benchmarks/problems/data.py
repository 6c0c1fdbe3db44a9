"""Where the reference data lie. They are not part of the project."""

import os
from pathlib import Path

SHARED = Path(os.environ.get("NMGN_SHARED", Path(__file__).resolve().parents[3] / "shared"))
DATA = SHARED / "data"
MISSING = "the reference data are absent: put them in ../shared/data, or set NMGN_SHARED to the folder above them"


def require_data() -> None:
    if not DATA.is_dir():
        raise SystemExit(f"This benchmark cannot run, because {MISSING}.")
