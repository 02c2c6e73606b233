"""Runs commands in a User-Mode Linux guest, so that tests can use kernel SCTP on any host.

The guest has only a loopback interface, and it can read the host's files.
"""

import os
import shlex
import subprocess
from pathlib import Path

from .process import output_of

KIT = Path(__file__).parents[3] / ".guest"
BUSYBOX = KIT / "bin" / "busybox"
MODULES = ["lib/crc-ccitt", "crypto/hmac", "net/ipv6/ipv6", "net/ipv4/udp_tunnel", "net/ipv6/ip6_udp_tunnel"]
SCTP = "net/sctp/sctp"


def run(folder, *command, sctp=True, seconds=300):
    """Boots the guest, runs `command` in it, and returns the exit status and the output. Only `folder` is writable."""
    (kernel,) = KIT.glob("usr/lib/uml/modules/*/kernel")
    modules = [kernel / f"{name}.ko" for name in MODULES + [SCTP] * sctp]
    exported = {name: os.environ[name] for name in ("PATH", "USSID")} | {"HOME": "/run", "TMPDIR": "/run"}
    steps = [
        ["export", *(f"{name}={value}" for name, value in exported.items())],
        [BUSYBOX, "mount", "-t", "proc", "proc", "/proc"],
        [BUSYBOX, "mount", "-t", "tmpfs", "tmpfs", "/run"],
        [BUSYBOX, "mount", "-t", "hostfs", "-o", folder, "none", folder],
        *([BUSYBOX, "insmod", module] for module in modules if module.exists()),
        [BUSYBOX, "ip", "link", "set", "lo", "up"],
        ["cd", folder],
    ]
    lines = ["#!/bin/sh", *(shlex.join(map(str, step)) for step in steps)]
    lines += [f"{shlex.join(map(str, command))} >output 2>&1", "echo $? >status"]
    lines += [shlex.join([str(BUSYBOX), *words]) for words in (["sync"], ["poweroff", "-f"])]
    init = folder / "init"
    init.write_text("\n".join(lines) + "\n")
    init.chmod(0o755)
    root = ["root=/dev/root", "rootfstype=hostfs", "rootflags=/", "ro", f"init={init}"]
    boot = [KIT / "usr/bin/linux.uml", "mem=1G", f"uml_dir={folder}", "quiet", *root, "con=null", "con0=null,fd:1"]
    shim = folder / "whole_xstate.so"
    output_of("cc", "-shared", "-fPIC", "-Wall", "-Werror", "-o", shim, Path(__file__).with_name("whole_xstate.c"))
    boot = ["timeout", "-k", "5", str(seconds), "env", f"LD_PRELOAD={shim}", *boot]
    console = subprocess.run(boot, stdin=subprocess.DEVNULL, capture_output=True)
    output = (folder / "output").read_text() if (folder / "output").exists() else ""
    assert (folder / "status").exists(), f"the guest died or ran out of time:\n{output}\n{console.stdout.decode()}"
    return int((folder / "status").read_text()), output
