"""One-way delay through a router that has nothing else to do, as `laneway gen` sees it over memif."""

import json
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from . import settings

# Of hugepages, for the router and the tester.
MEBIBYTES = 512


def ports(folder: Path, role: str, host: int) -> list[settings.Settings]:
    device = f"role={role},socket={folder.resolve() / 'memif.sock'},socket-abstract=no"
    if role == "client":
        # A long ring would be paged in for the whole of a short run.
        device += ",rsize=3"
    return [
        {
            "name": f"p{n}",
            "device": f"net_memif{n},id={n},{device}",
            "addresses": [f"10.{n}.0.{host}/24"],
            "rate": "10G",
        }
        for n in range(2)
    ]


def delays(binary: Path, folder: Path, cpus: Sequence[int], idle_sleep: str, bits_per_second: int) -> dict[str, float]:
    (folder / "memif.sock").unlink(missing_ok=True)
    dpdk = {"lcores": cpus[1:], "hugepages": True, "idle_sleep": idle_sleep}
    settings.save(folder / "idle.yaml", {"dpdk": dpdk, "ports": ports(folder, "server", 1)})
    tester = {
        "dpdk": {"lcores": cpus[:1], "hugepages": True},
        "ports": ports(folder, "client", 2),
        "routes": [{"to": "default", "via": "10.0.0.1"}],
        "traffic": [{"arrivals": "constant", "rate": f"{bits_per_second}bit", "size": 101}],
    }
    settings.save(folder / "tester.yaml", tester)
    laneway = str(binary)
    command = [laneway, "run", "idle.yaml", "--quiet", "--duration", "30s"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as router:
        try:
            time.sleep(1)
            command = [laneway, "gen", "tester.yaml", "--quiet", "--json", "--duration", "3s"]
            measured = json.loads(subprocess.check_output(command, cwd=folder))
            return dict(measured["classes"][0]["delay_ns"])
        finally:
            router.terminate()


def report(binary: Path, folder: Path, cpus: Sequence[int]) -> None:
    print("idle")
    # Frames are 1000 bits on the wire.
    for idle_sleep, each_second in [("0", 10_000), ("0", 50), ("100us", 50)]:
        found = delays(binary, folder, cpus, idle_sleep, 1000 * each_second)
        figures = ", ".join(f"{name} {found[name] / 1000:.1f} us" for name in ["p50", "p99"])
        print(f"  idle_sleep {idle_sleep}, {each_second} packets a second: {figures}")
