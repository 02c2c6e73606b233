"""Kamailio's IMS modules, with an HSS stand-in that serves what `ussid ifc` prints."""

import os
import sys
from pathlib import Path

from .process import output_of

FILES = Path(__file__).parents[3] / "deploy" / "lab"
SCSCF = "127.0.0.65"
HSS = "127.0.0.66"


def start(lab, ussid):
    """For the configuration in the lab's folder. Returns the arguments that put a handset behind it."""
    (lab.folder / "ifc.xml").write_text(output_of(ussid, "ifc", "--config", lab.folder / "ussid.toml"))
    hss = lab.start(sys.executable, FILES / "hss.py", HSS, "ifc.xml").await_log("listening")
    lab.start(FILES / "scscf", SCSCF, HSS, env={**os.environ, "TMPDIR": str(lab.folder)})
    hss.await_log("is connected")
    return ["--scscf", "--server", f"udp://{SCSCF}:5060", "--domain", "home1.net"]
