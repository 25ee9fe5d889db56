"""Run a script in a network of its own, where its servers can be reached only by itself."""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
from pathlib import Path

import pytest

SET_INTERFACE_FLAGS, UP = 0x8914, 1


def isolation():
    """The start of a command that runs in network and UTS namespaces of its own."""
    if not shutil.which("unshare"):
        pytest.skip("`unshare` is missing, so the processes could not be kept to loopback.")
    for extra in ([], ["--map-root-user"]):
        command = ["unshare", *extra, "--net", "--uts"]
        trial = subprocess.run([*command, "true"], capture_output=True, text=True)
        if trial.returncode == 0:
            return command
    pytest.skip(f"No namespace can be made to keep the processes to loopback: {trial.stderr}")


def run_isolated(script, folder, **options):
    """Run a script that starts with `set_up_loopback()`. The options are `subprocess.run`'s."""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["PYTHONPATH"] = str(Path(__file__).parents[1])
    command = [*isolation(), sys.executable, script]
    return subprocess.run(command, cwd=folder, env=environment, **options)


def set_up_loopback():
    """Inside the namespaces: turn loopback on, and make it the address of the host's name."""
    if [name for _, name in socket.if_nameindex() if name.startswith(("en", "eth", "wl"))]:
        sys.exit("This script must have a network of its own. Start it through its test.")
    with socket.socket() as handle:
        fcntl.ioctl(handle, SET_INTERFACE_FLAGS, struct.pack("16sH14x", b"lo", UP))
    socket.sethostname("localhost")
