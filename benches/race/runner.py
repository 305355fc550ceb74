"""A forwarder that is started once and then runs only in its turns. Its rate comes from DPDK's own counters."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from .cases import Case

RUNTIME = Path("/var/run" if os.geteuid() == 0 else os.environ.get("XDG_RUNTIME_DIR", "/tmp")) / "dpdk"
# Seconds to refill the caches and the queues, and then seconds that count.
SETTLING, TURN = 0.015, 0.06
# A forwarder never stops by itself, so it must not outlive a race that is killed.
MORTAL = ("setpriv", "--pdeathsig", "KILL")


def file_prefix(name: str) -> str:
    return f"laneway-race-{os.getpid()}-{name}"


class Count(NamedTuple):
    packets: int
    time: float

    def mpps_since(self, earlier: "Count") -> float:
        return (self.packets - earlier.packets) / (self.time - earlier.time) / 1e6


class Runner:
    def __init__(self, name: str, command: Sequence[str], case: Case, folder: Path, cleanup: ExitStack) -> None:
        self.case, self.log = case, folder / f"{name}.log"
        runtime = RUNTIME / file_prefix(name)
        with self.log.open("w") as out:
            self.process = subprocess.Popen(
                [*MORTAL, *command], cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=out
            )
        cleanup.callback(shutil.rmtree, runtime, ignore_errors=True)
        cleanup.callback(self.process.wait)
        cleanup.callback(self.process.kill)
        self.telemetry = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
        self.telemetry.settimeout(10)
        deadline, connected = time.monotonic() + 60, False
        while self.process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
            with suppress(OSError):
                if not connected:
                    self.telemetry.connect(str(runtime / "dpdk_telemetry.v2"))
                    connected = bool(self.telemetry.recv(4096))
                if self.sent().packets > 0:
                    self.process.send_signal(signal.SIGSTOP)
                    return
        raise SystemExit(f"`{' '.join(command)}` forwarded nothing; see {self.log}")

    def count(self, ports: Sequence[int], counter: str) -> Count:
        total, start = 0, time.monotonic()
        for port in ports:
            self.telemetry.send(f"/ethdev/stats,{port}".encode())
            if not (answer := self.telemetry.recv(65536)):
                raise ConnectionError("the forwarder has ended")
            stats = json.loads(answer).get("/ethdev/stats")
            total += stats[counter] if stats else 0
        return Count(total, (start + time.monotonic()) / 2)

    def received(self) -> Count:
        return self.count(range(self.case.inputs), "ipackets")

    def sent(self) -> Count:
        return self.count(range(self.case.inputs, self.case.inputs + self.case.outputs), "opackets")

    @contextmanager
    def running(self) -> Iterator[None]:
        self.process.send_signal(signal.SIGCONT)
        try:
            yield
        except OSError as error:
            raise SystemExit(f"a forwarder no longer answers ({error}); see {self.log}") from None
        self.process.send_signal(signal.SIGSTOP)

    def turn(self, settling: float = SETTLING) -> float:
        """Millions of packets sent each second."""
        with self.running():
            time.sleep(settling)
            first = self.sent()
            time.sleep(TURN)
            return self.sent().mpps_since(first)
