"""Gives the links between sites a delay and a cap on their bandwidth.

The cap is the kernel's token bucket (tbf), in each direction of each site's link. The delay is not
netem's, which some kernels lack. The router hands every packet to a TUN device, from which a
process takes it, holds it and gives it back. So TCP sees the true round trip, in its handshake and
its slow start too, which it would not through a proxy.
"""

import fcntl
import multiprocessing
import os
import select
import struct
import subprocess
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tests.support.sites import ROUTER, SITES, Network

QUEUE_MS = 100
"""A link drops a packet that would wait longer than this for its turn."""
BURST_BYTES = 64 * 1024

_DEVICE = "delay"
_TABLE = 100
_TUNSETIFF = 0x400454CA
_IFF_TUN_NO_PI = 0x1001
_MAX_PACKET_BYTES = 2048
_TICK_S = 0.001
"""Waking for each packet would cost much of a processor."""
_MAX_PACKETS_PER_TICK = 1000


@contextmanager
def long_links(network: Network, round_trip_s: float, bits_per_s: int) -> Iterator[None]:
    for site in SITES:
        network.ip(site, "link set uplink gso_max_segs 1")  # So that every header is counted.
        for place, device in ((site, "uplink"), (ROUTER, site)):
            cap = f"tbf rate {bits_per_s}bit burst {BURST_BYTES} latency {QUEUE_MS}ms"
            command = f"tc -n {network.namespace(place)} qdisc add dev {device} root {cap}"
            subprocess.run(command.split(), check=True)
    with network.inside(ROUTER):
        tun = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    try:
        fcntl.ioctl(tun, _TUNSETIFF, struct.pack("16sH22x", _DEVICE.encode(), _IFF_TUN_NO_PI))
        for device in ("all", _DEVICE, *SITES):  # Packets come back by another way than they left.
            network.set_in_router(f"conf/{device}/rp_filter", 0)
        network.ip(
            ROUTER,
            f"link set {_DEVICE} up txqueuelen 10000",
            f"route add default dev {_DEVICE} table {_TABLE}",
            *(f"rule add iif {site} table {_TABLE}" for site in SITES),
        )
        relay = multiprocessing.get_context("fork").Process(
            target=_delay_packets, args=(tun, round_trip_s / 2, os.getpid()), daemon=True
        )
        relay.start()
        try:
            yield
        finally:
            relay.kill()
            relay.join()
    finally:
        os.close(tun)


def _delay_packets(tun: int, delay_s: float, parent: int) -> None:
    os.nice(-10)  # A real link does not wait for the store's processes.
    held: deque[tuple[float, bytes]] = deque()
    while os.getppid() == parent:
        if held:
            time.sleep(_TICK_S)
        else:
            select.select([tun], [], [], 1.0)
        now = time.monotonic()
        with suppress(BlockingIOError):
            for _ in range(_MAX_PACKETS_PER_TICK):
                # On average a packet waits half a tick to be read, and half a tick to be written.
                held.append((now + delay_s - _TICK_S, os.read(tun, _MAX_PACKET_BYTES)))
        while held and held[0][0] <= now:
            os.write(tun, held.popleft()[1])
