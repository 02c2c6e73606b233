"""Builds Docker base images with debootstrap, for machines that cannot pull images."""

import os
import subprocess
import tempfile
from pathlib import Path

from .process import output_of

BASE = "ussid-test-base"
RUST = "ussid-test-rust"
LAB_PACKAGES = "kamailio kamailio-ims-modules kamailio-presence-modules postgresql python3-minimal"
SLOW = 900


def exists(image):
    return subprocess.run(["docker", "image", "inspect", image], capture_output=True).returncode == 0


def build(image, folder, *lines):
    """Builds `image` from the base image and the given Dockerfile lines, with `folder` as the context."""
    (folder / "Dockerfile").write_text("\n".join([f"FROM {BASE}", *lines, ""]))
    output_of("docker", "build", "--network", "host", "-t", image, folder, timeout=SLOW)


def make_base():
    """Builds the base image, which is Debian 12 with the lab's packages, unless it exists already."""
    if exists(BASE):
        return
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder, "root")
        archive = Path(folder, "root.tar")
        packages = f"--include={LAB_PACKAGES.replace(' ', ',')}"
        output_of("debootstrap", "--variant=minbase", packages, "bookworm", root, timeout=SLOW)
        output_of("tar", "-C", root, "--exclude=*.deb", "-cf", archive, ".")
        output_of("docker", "import", archive, BASE, timeout=SLOW)


def make(folder, binary):
    """Builds the base image and the Rust image, and returns the build arguments that name them.

    A release build takes too long for CI, so the Rust image's `cargo` is a script that only installs `binary`. If
    USSID_FULL_IMAGE is set, the image has this machine's toolchain instead, and the Dockerfile really compiles ussid.
    """
    make_base()
    context = folder / "rust"
    context.mkdir()
    if os.environ.get("USSID_FULL_IMAGE"):
        toolchain = Path(output_of("rustc", "--print", "sysroot").strip())
        output_of("tar", "-C", toolchain, "-cf", context / "rust.tar", "bin", "lib")
        sources = output_of("cargo", "vendor", "--locked", context / "vendor", cwd=Path(__file__).parent)
        (context / "config.toml").write_text(sources.replace(str(context), ""))
        compiler = "RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev"
        copies = ["ADD rust.tar /usr/local", "COPY vendor /vendor", "COPY config.toml /root/.cargo/"]
        build(RUST, context, compiler, *copies)
    else:
        output_of("strip", "-o", context / "ussid", binary)
        (context / "cargo").write_text("#!/bin/sh\ninstall -D /usr/local/bin/ussid /out/bin/ussid\n")
        (context / "cargo").chmod(0o755)
        build(RUST, context, "COPY ussid cargo /usr/local/bin/")
    return {"BASE_IMAGE": BASE, "RUST_IMAGE": RUST}


if __name__ == "__main__":
    make_base()
