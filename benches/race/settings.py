"""Laneway's configuration for each case."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import rules, subscribers, traffic
from .cases import AQMS, Case

Settings = dict[str, Any]
METER = {"type": "trtcm", "cir": "1Gbit", "cbs": "64KiB", "pir": "2Gbit", "pbs": "128KiB"}


def policies(case: Case, limit: int) -> Settings:
    classes = len(case.dscps)
    each = range(1, classes + 1)
    falling = list(reversed(each))
    times = [f"{20 * rank}us" for rank in each]
    groups = classes // 4
    queued: Settings = {
        "hybrid": {"upper_time": times, "congestion": falling},
        "mpp": {"probability": [0.55, 0.6, 0.65, 1] * groups, "transfer": ([0.15, 0] * groups)[:groups]},
        "priority": {},
        "drr": {"weights": falling},
        "wfq": {"weights": falling},
        "dynamic-wfq": {"w": 0.4, "priority": [f"{rank}/{sum(each)}" for rank in falling], "cycle": 64},
        "edf": {"deadlines": times},
    }
    # The queues hold a fraction of a millisecond, so an AQM must aim lower than usual to act at all.
    codel = {"target": "50us", "interval": "1ms"}
    aqms: Settings = {
        "wred": {},
        "codel": codel,
        "fq-codel": codel,
        "pie": {"target": "50us", "update": "50us", "burst": "500us", "alpha": 37.5, "beta": 375},
        "dualpi2": {"target": "50us", "update": "50us", "step": "10us", "alpha": 48, "beta": 960},
    }
    if case.flows:
        # A household's queues hold milliseconds, as the defaults expect.
        aqms = {name: {} for name in AQMS} | {"fq-codel": {"flows": 256}}
        times = ["2ms", "10ms", "30ms", "100ms"]
        queued |= {"hybrid": {"upper_time": times, "congestion": [8, 4, 2, 1]}, "edf": {"deadlines": times}}
    unmanaged = {"scheduler": case.unmanaged, "limit": limit, **queued[case.unmanaged]}
    return {
        **{name: unmanaged | {"aqm": {"type": name, **aqms[name]}} for name in AQMS},
        "fsb": {"scheduler": "fsb", "m": 1, "thresholds": [limit * rank for rank in each]},
        **{name: {"scheduler": name, "limit": limit, **keys} for name, keys in queued.items()},
        "fifo": {"scheduler": "fifo", "limit": 8 * limit},
    }


def classes(case: Case) -> list[Settings]:
    named: list[Settings] = [{"name": f"dscp-{dscp}", "dscp": [dscp]} for dscp in case.dscps]
    named[0]["deadline"] = "100us"
    for each in named[:4] if case.metered else []:
        each["meter"] = METER
    return named


def port(case: Case, name: str, device: str, addresses: list[str]) -> Settings:
    where = {"vlans": [{"id": traffic.VLAN, "addresses": addresses}]} if case.tagged else {"addresses": addresses}
    return {"name": name, "device": device, **where}


def router(case: Case, folder: Path, lcores: Sequence[int]) -> Settings:
    devices = traffic.devices(case, "ours")
    ports = [
        port(case, f"in{index}", device, [f"198.19.{index}.1/24"]) | {"mac": traffic.ROUTER_MAC}
        for index, device in enumerate(devices[: case.inputs])
    ]
    routes: list[Settings] = []
    neighbours: list[Settings] = []
    for index, device in enumerate(devices[case.inputs :]):
        addresses = [f"198.18.{index + 1}.1/24", f"2001:db8:{index + 1}::1/64"]
        # Time lost while stopped must not be made up in the next turn.
        shaping = {"rate": f"{round(case.gigabits * 10**9)}bit", "policy": "fsb", "catch_up": "100us"}
        ports.append(port(case, f"out{index}", device, addresses) | shaping)
        hosts = [f"198.18.{index + 1}.{host}" for host in traffic.HOSTS]
        gateway = f"2001:db8:{index + 1}::2"
        routes += [
            {"to": f"10.{index}.0.0/16", "via": hosts[0]},
            {"to": f"11.{index}.0.0/16", "via": hosts[:2]},
            {"to": f"2001:db8:10{index}::/48", "via": gateway},
        ]
        neighbours += [
            {"ip": ip, "mac": f"02:00:00:00:0{index + 1}:{number:02x}"} for number, ip in enumerate([*hosts, gateway])
        ]
    if case.million_routes:
        lines = (f"{prefix} via 198.18.1.2\n" for prefix in traffic.million_prefixes())
        (folder / "million.routes").write_text("".join(lines))
        routes.append({"file": "million.routes"})
    if case.rules:
        routes.append({"to": str(rules.DESTINATIONS), "via": "198.18.1.2"})
    return {
        "dpdk": {"lcores": list(lcores), "hugepages": True},
        "ports": ports,
        "routes": routes,
        "neighbours": neighbours,
        "classes": classes(case),
        # Only those in use, so that an earlier release can be raced too.
        "policies": {name: own for name, own in policies(case, Case.limit).items() if name in (*case.policies, "fsb")},
    }


def rule(own: rules.Rule) -> Settings:
    protocols, source, destination, source_ports, destination_ports = own.fields
    keys: Settings = {} if protocols == rules.ANY_PROTOCOL else {"protocol": protocols[0]}
    for key, span in {"source": source, "destination": destination}.items():
        if span != rules.ANY_ADDRESS:
            keys[key] = str(rules.prefix(span))
    for key, span in {"source_port": source_ports, "destination_port": destination_ports}.items():
        if span != rules.ANY_PORT:
            keys[key] = f"{span[0]}-{span[-1]}"
    return keys | ({"class": f"dscp-{own.dscp}"} if own.chooses_class else {"set_dscp": own.dscp})


def with_feature(case: Case, router: Settings, folder: Path) -> Settings:
    match case.feature:
        case "linux":
            return router | {"linux": {}}
        case "rules":
            return router | {"rules": [rule(each) for each in rules.make(case.rules)]}
        case "subscribers":
            tree = {"libreqos": subscribers.write_for_laneway(case, folder), "buffers": subscribers.buffers(case)}
            output: Settings = {"rate": f"{subscribers.rates(case).port}bit", "subscribers": tree}
            if case.bottleneck:
                # No subscriber may go without its policy, and the port must not forgo time that its tree makes up.
                output |= {"subscribers": tree | {"memory": "8GiB"}, "catch_up": "1ms"}
            short = policies(case, case.limit)
            return router | {
                "ports": [*router["ports"][:-1], router["ports"][-1] | output],
                "policies": {name: short[name] for name in router["policies"]},
            }
        case _:
            return router


def save(path: Path, settings: Settings) -> None:
    # JSON is YAML.
    path.write_text(json.dumps(settings, indent=1))
