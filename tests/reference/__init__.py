"""Expected results from dense calculations and from R. Each entry names its source."""

import json
from pathlib import Path

FITS = json.loads(Path(__file__).with_name("fits.json").read_text(encoding="utf-8"))
OTHER = json.loads(Path(__file__).with_name("other.json").read_text(encoding="utf-8"))
