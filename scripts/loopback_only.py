#!/usr/bin/env python3
"""Runs a command where the only network is loopback, and where no process outlives it. Needs Linux and `unshare`.

    scripts/loopback_only.py COMMAND ...

Ray probes outside addresses as it starts, so tests and demonstrations run it only in here.
"""

import fcntl
import os
import socket
import struct
import subprocess
import sys
from typing import NoReturn

INSIDE = "CHET_LOOPBACK_ONLY"
RAY_SETTINGS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_DATA_DISABLE_PROGRESS_BARS": "1"}
# From <linux/sockios.h> and <net/if.h>.
SIOCGIFFLAGS, SIOCSIFFLAGS, IFF_UP = 0x8913, 0x8914, 1
IFREQ = struct.Struct("16sH22x")


def control(request: int, interface: str, flags: int = 0) -> int:
    with socket.socket() as handle:
        return int(IFREQ.unpack(fcntl.ioctl(handle, request, IFREQ.pack(interface.encode(), flags)))[1])


def is_inside() -> bool:
    return INSIDE in os.environ


def check() -> None:
    """Stops the process unless it runs under this script."""
    up = [name for _, name in socket.if_nameindex() if control(SIOCGIFFLAGS, name) & IFF_UP]
    if not is_inside() or up != ["lo"]:
        raise SystemExit(f"run this through scripts/loopback_only.py; the interfaces here are {up}")


def enter(command: list[str]) -> NoReturn:
    user = [] if os.geteuid() == 0 else ["--map-root-user"]
    unshare = ["unshare", *user, "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    os.execvpe("unshare", [*unshare, sys.executable, __file__, *command], {**os.environ, **RAY_SETTINGS, INSIDE: "1"})


def main() -> None:
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    if not is_inside():
        enter(sys.argv[1:])
    control(SIOCSIFFLAGS, "lo", control(SIOCGIFFLAGS, "lo") | IFF_UP)
    check()
    sys.exit(subprocess.run(sys.argv[1:], check=False).returncode)


if __name__ == "__main__":
    main()
