"""Runs Kamailio's IMS modules as an S-CSCF, with a stand-in HSS that serves the filter criteria from `ussid ifc`."""

import os
import sys
from pathlib import Path

from .process import output_of

FILES = Path(__file__).parents[3] / "deploy" / "lab"
SCSCF = "127.0.0.65"
HSS = "127.0.0.66"


def start(lab, ussid):
    """Starts the HSS and the S-CSCF for the ussid.toml in the lab's folder.

    Returns the arguments that make `ussid dial` or `ussid handset` go through the S-CSCF.
    """
    (lab.folder / "ifc.xml").write_text(output_of(ussid, "ifc", "--config", lab.folder / "ussid.toml"))
    hss = lab.start(sys.executable, FILES / "hss.py", HSS, "ifc.xml").await_log("listening")
    lab.start(FILES / "scscf", SCSCF, HSS, env={**os.environ, "TMPDIR": str(lab.folder)})
    hss.await_log("is connected")
    return ["--scscf", "--server", f"udp://{SCSCF}:5060", "--domain", "home1.net"]
