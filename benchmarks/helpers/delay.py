"""Pass packets between pairs of taps, and delay those that go from near to far. No netem is needed.

    delay.py DELAY_MS JITTER_MS HOSTS

The taps hand over whole bursts of TCP, which a relay of single frames is too slow for.
"""

import fcntl
import os
import random
import select
import struct
import sys
from collections import deque
from contextlib import suppress
from time import monotonic

# From linux/if_tun.h.
SET_INTERFACE, SET_OFFLOAD = 0x400454CA, 0x400454D0
TAP_WITH_VNET_HEADER, CHECKSUM_AND_SEGMENTATION = 0x5002, 0x3


def attach(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, SET_INTERFACE, struct.pack("16sH22x", name.encode(), TAP_WITH_VNET_HEADER))
    fcntl.ioctl(tap, SET_OFFLOAD, CHECKSUM_AND_SEGMENTATION)
    return tap


def relay(delay: float, jitter: float, hosts: int) -> None:
    far = {attach(f"near{number}"): attach(f"far{number}") for number in range(1, hosts + 1)}
    near = {tap: other for other, tap in far.items()}
    waiting: dict[int, deque[tuple[float, bytes]]] = {tap: deque() for tap in near}
    print("ready", flush=True)
    while True:
        due = [queue[0][0] for queue in waiting.values() if queue]
        patience = max(min(due) - monotonic(), 0) if due else None
        for tap in select.select([*near, *far], [], [], patience)[0]:
            packet = os.read(tap, 2**17)
            if tap in near:
                os.write(near[tap], packet)
            else:
                moment = monotonic() + delay + random.uniform(-jitter, jitter)
                waiting[far[tap]].append((moment, packet))
        for tap, queue in waiting.items():
            while queue and queue[0][0] <= monotonic():
                os.write(tap, queue.popleft()[1])


if __name__ == "__main__":
    with suppress(PermissionError):  # ahead of the ranks, which spin while they wait
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    relay(float(sys.argv[1]) / 1e3, float(sys.argv[2]) / 1e3, int(sys.argv[3]))
