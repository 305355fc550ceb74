"""A forwarder that is started once and then runs only in its turns. Its rate comes from DPDK's own counters."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

RUNTIME = Path("/var/run" if os.geteuid() == 0 else os.environ.get("XDG_RUNTIME_DIR", "/tmp")) / "dpdk"
# Seconds to refill the caches and the queues, and then seconds that count.
SETTLING, TURN = 0.015, 0.06
# Subscribers' buckets fill while a runner is stopped, and must be empty again before it counts.
SETTLING_BUCKETS = 0.4
# Seconds for the queues of many subscribers to be paged in.
WARMING = 2


def file_prefix(name: str) -> str:
    return f"laneway-race-{os.getpid()}-{name}"


class Counter(NamedTuple):
    ports: Sequence[int]
    name: str


class Runner:
    def __init__(
        self, name: str, command: Sequence[str], folder: Path, counters: Sequence[Counter], cleanup: ExitStack
    ) -> None:
        self.counters = counters
        log, runtime = folder / f"{name}.log", RUNTIME / file_prefix(name)
        with log.open("w") as out:
            self.process = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=out)
        cleanup.callback(shutil.rmtree, runtime, ignore_errors=True)
        cleanup.callback(self.process.wait)
        cleanup.callback(self.process.kill)
        deadline = time.monotonic() + 60
        while self.process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
            self.telemetry = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
            if self.telemetry.connect_ex(str(runtime / "dpdk_telemetry.v2")) == 0:
                self.telemetry.recv(4096)
                if self.count(counters[0])[0] > 0:
                    time.sleep(0.3)
                    self.process.send_signal(signal.SIGSTOP)
                    return
            self.telemetry.close()
        raise SystemExit(f"`{' '.join(command)}` forwarded nothing; see {log}")

    def count(self, counter: Counter) -> tuple[int, float]:
        """The packets that its ports have counted, and when that was so."""
        total, start = 0, time.monotonic()
        for port in counter.ports:
            self.telemetry.send(f"/ethdev/stats,{port}".encode())
            stats = json.loads(self.telemetry.recv(65536)).get("/ethdev/stats")
            total += stats[counter.name] if stats else 0
        return total, (start + time.monotonic()) / 2

    def turn(self, settling: float) -> list[float]:
        """Millions of packets a second, by each counter."""
        self.process.send_signal(signal.SIGCONT)
        time.sleep(settling)
        first = [self.count(counter) for counter in self.counters]
        time.sleep(TURN)
        last = [self.count(counter) for counter in self.counters]
        self.process.send_signal(signal.SIGSTOP)
        return [
            (after - before) / (end - start) / 1e6 for (before, start), (after, end) in zip(first, last, strict=True)
        ]
