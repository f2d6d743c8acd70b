"""FRR's configuration for each router of a lab that names an `igp`."""

from math import inf

from rsvpd.address import format_address, is_ipv6
from rsvpd.config.document import Invalid
from rsvpd.config.network import Cable, LinkConfig, NetworkFile
from rsvpd.paths.topology import DEFAULT_METRIC

DAEMONS = {"ospf": "ospfd", "isis": "isisd"}

_BACKBONE, _PRIVATE_AS = 0, 65000
_LARGEST_AREA = {"ospf": 2**32 - 1, "isis": 9999}  # IS-IS's is four digits of the NET
_LARGEST_METRIC = {"ospf": 2**16 - 1, "isis": 2**24 - 2}
_LONGEST_DELAY = 2**24 - 1
_LONGEST_LSP, _LLC_HEADER = 1497, 3


def check_igp(network: NetworkFile) -> None:
    """Raises `Invalid` for a lab that its IGP cannot express."""
    if not (igp := network.igp):
        return
    for index, cable in enumerate(network.cables):
        link, most = cable.config, _LARGEST_METRIC[igp]
        if link.unnumbered or any(is_ipv6(it.address) for it in link.addresses):
            raise Invalid("FRR's TE database holds only numbered IPv4 links", "links", index)
        if link.one_way:
            raise Invalid("an IGP has no one-way links", "links", index, "one-way")
        if not link.routed:
            raise Invalid("an IGP routes over every link", "links", index, "routed")
        if link.area and not (link.area.isdecimal() and int(link.area) <= _LARGEST_AREA[igp]):
            problem = f"with {igp}, an area is a number from 0 to {_LARGEST_AREA[igp]}"
            raise Invalid(problem, "links", index, "area")
        if not 1 <= _igp_metric(link) <= most:
            raise Invalid(f"with {igp}, it must be from 1 to {most}", "links", index, "igp-metric")
        if igp == "isis" and (link.te_metric or 0) > most:
            raise Invalid(f"with isis, it must be at most {most}", "links", index, "te-metric")
    for name in network.configs:
        areas = _areas(network, name)
        if igp == "ospf" and len(areas) > 1 and _BACKBONE not in areas:
            raise Invalid("joins areas, so with ospf it needs a link in area 0", "routers", name)
        if igp == "isis" and len(areas - {_BACKBONE}) > 1:
            raise Invalid("with isis, a router is in at most one area besides 0", "routers", name)


def cables_of(network: NetworkFile, router: str) -> dict[str, Cable]:
    """By the router's interface."""
    ends = ((end, cable) for cable in network.cables for end in cable.ends)
    return {end.interface: cable for end, cable in ends if end.router == router}


def flooded_to(network: NetworkFile, router: str) -> list[Cable]:
    """The links of a router's areas, as far as each area is in one piece."""
    cables = []
    for area in _areas(network, router):
        inside = [it for it in network.cables if _area(it) == area]
        reached, count = {router}, 0
        while count < len(reached):
            count = len(reached)
            heard = [it for it in inside if any(end.router in reached for end in it.ends)]
            reached.update(end.router for it in heard for end in it.ends)
        cables += heard
    return cables


def configuration(network: NetworkFile, router: str) -> dict[str, str]:
    """The text for each of FRR's daemons, in the order that they start."""
    assert network.igp
    protocol = _ospf if network.igp == "ospf" else _isis
    texts = {"zebra": _zebra(network, router), DAEMONS[network.igp]: protocol(network, router)}
    texts |= {"bgpd": _bgp(network, router)} if router in network.customers else {}
    return {daemon: "\n".join([*lines, ""]) for daemon, lines in texts.items()}


def live_values(link: LinkConfig, was: LinkConfig, igp: str) -> dict[str, list[str]]:
    """By daemon, for a running interface whose link `set-link` has changed."""
    cost = f"{'ip ospf cost' if igp == 'ospf' else 'isis metric'} {_igp_metric(link)}"
    no_groups = ["admin-grp 0x0"] * (link.groups == 0)
    # zebra 8.4 refuses even an unchanged `max-bw`, once the other bandwidths have reached it.
    te = [*(it for it in _link_params(link) if it not in _link_params(was)), *no_groups]
    if link.bandwidth is not None and link.bandwidth < (was.bandwidth or inf):
        # FRR refuses a maximum that is not above all of these. rsvpd then sets them anew.
        parts = "res-bw", "ava-bw", "use-bw", *(f"unrsv-bw {it}" for it in range(8))
        te[:0] = (f"{it} 0" for it in (*parts, "max-rsv-bw"))
        te += (f"{it} {link.bandwidth / 8:g}" for it in parts)
    te = ["link-params", *te, "exit-link-params"]
    return {"zebra": te, DAEMONS[igp]: [cost]}


def _delays(link: LinkConfig) -> list[str]:
    values = {"delay": link.latency, "delay-variation": link.jitter}
    return [f"{key} {min(it, _LONGEST_DELAY)}" for key, it in values.items() if it is not None]


def own_source(network: NetworkFile, router: str, protocol: str) -> list[str]:
    """What a router sends by these routes comes from its ID, which is how servers know it."""
    return [
        "route-map own-source permit 10",
        f" set src {format_address(network.router_ids[router])}",
        "exit",
        f"ip protocol {protocol} route-map own-source",
    ]


def _zebra(network: NetworkFile, router: str) -> list[str]:
    lines = []
    for interface, cable in cables_of(network, router).items():
        lines += [f"interface {interface}", " link-params"]
        lines += [f"  {line}" for line in _link_params(cable.config)]
        lines += [" exit-link-params", "exit"]
    return lines + own_source(network, router, str(network.igp))


def _link_params(link: LinkConfig) -> list[str]:
    metric = _igp_metric(link) if link.te_metric is None else link.te_metric
    lines = ["enable", f"metric {metric}", *_delays(link)]
    if link.groups:
        lines.append(f"admin-grp {link.groups:#x}")
    if link.bandwidth is not None:
        # Before 10.0, FRR passes over a maximum that is below its default. rsvpd then lowers it.
        lines += [f"{key} {link.bandwidth / 8:g}" for key in ("max-bw", "max-rsv-bw")]
    return lines


def _bgp(network: NetworkFile, router: str) -> list[str]:
    """A full iBGP mesh of the edge routers. The core has no route to a customer."""
    own = format_address(network.router_ids[router])
    lines = [f"router bgp {_PRIVATE_AS}", f" bgp router-id {own}"]
    for other in (it for it in network.customers if it != router):
        peer = f" neighbor {format_address(network.router_ids[other])}"
        lines += f"{peer} remote-as internal", f"{peer} update-source {own}"
        lines.append(f"{peer} timers connect 1")
    announced = (f"  network {it.network}" for it in network.customers[router])
    return [*lines, " address-family ipv4 unicast", *announced, " exit-address-family", "exit"]


def _ospf(network: NetworkFile, router: str) -> list[str]:
    router_id = format_address(network.router_ids[router])
    lines = [
        "router ospf",
        f" ospf router-id {router_id}",
        " timers throttle spf 0 50 500",
        " timers throttle lsa all 0",
        " timers lsa min-arrival 0",
        " ospf maxage-delay 1",  # or the TE LSAs of a restarted ospfd are ignored for long
        " capability opaque",
        " mpls-te on",
        f" mpls-te router-address {router_id}",
        "exit",
        "interface lo",
        f" ip ospf area {min(_areas(network, router))}",
        "exit",
    ]
    for interface, cable in cables_of(network, router).items():
        lines += [
            f"interface {interface}",
            " ip ospf network point-to-point",
            f" ip ospf cost {_igp_metric(cable.config)}",
            " ip ospf hello-interval 1",
            " ip ospf dead-interval 4",
            " ip ospf retransmit-interval 1",
            f" ip ospf area {_area(cable)}",
            "exit",
        ]
    return lines


def _isis(network: NetworkFile, router: str) -> list[str]:
    """Area 0 is level 2, and any other is a level-1 area."""
    areas, router_id = _areas(network, router), network.router_ids[router]
    system = f"{router_id:012x}"
    levels = "level-1-2" if len(areas) > 1 else _level(*areas)
    mtu = min((cable.config.mtu for cable in network.cables), default=_LONGEST_LSP + _LLC_HEADER)
    lines = [
        "router isis lab",
        " lsp-gen-interval 1",
        " spf-interval 1",
        f" lsp-mtu {max(min(mtu - _LLC_HEADER, _LONGEST_LSP), 128)}",
        f" is-type {levels}",
        f" net 49.{max(areas):04}.{system[:4]}.{system[4:8]}.{system[8:]}.00",
        " mpls-te on",
        f" mpls-te router-address {format_address(router_id)}",
        "exit",
        "interface lo",
        " ip router isis lab",
        " isis passive",
        "exit",
    ]
    for interface, cable in cables_of(network, router).items():
        lines += [
            f"interface {interface}",
            " ip router isis lab",
            " isis network point-to-point",
            f" isis circuit-type {_level(_area(cable))}",
            f" isis metric {_igp_metric(cable.config)}",
            " isis hello-interval 1",
            " isis hello-multiplier 4",
            " isis csnp-interval 2",
            " isis psnp-interval 1",
            "exit",
        ]
    return lines


def _level(area: int) -> str:
    return "level-2-only" if area == _BACKBONE else "level-1"


def _area(cable: Cable) -> int:
    return int(cable.config.area or _BACKBONE)


def _areas(network: NetworkFile, router: str) -> set[int]:
    return set(map(_area, cables_of(network, router).values())) or {_BACKBONE}


def _igp_metric(link: LinkConfig) -> int:
    return DEFAULT_METRIC if link.igp_metric is None else link.igp_metric
