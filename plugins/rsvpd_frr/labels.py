"""What ospfd and isisd call each sub-TLV of a TE link, in their text and in their JSON.

Both forms become pairs of a label and a printed value, so that one reader serves them all.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_LABELS = {
    "router": "Router-Address | routerAddress",
    "local": "Local Interface IP Address(es) | localIPAddresses | localIfaceIp",
    "remote": "Remote Interface IP Address(es) | remoteIPAddresses | remoteIfaceIp",
    "asbr": "Inter-AS TE Remote ASBR IP address | remoteAsbrAddress | interAsTeRemoteAsbrIp",
    "te_metric": "Traffic Engineering Metric | teDefaultMetric | teMetric",
    "groups": """Resource class/color | Administrative Group | Admin Group | administrativeGroup
        | admGroup""",
    "extended_groups": "Ext Admin Group | extendedAdminGroup",
    "maximum": "Maximum Bandwidth | maxLinkBandwidth | maxBandwithBytesSec",
    "reservable": "Maximum Reservable Bandwidth | maxResvLinkBandwidth | maxResBandwithBytesSec",
    "unreserved": """Unreserved Bandwidth | Unreserved Bandwidth per Class Type in Byte/s
        | unreservedBandwidth | unrsvBandwithBytesSec""",
    "latency": "Average Link Delay | oneWayDelay | avgDelay",
    "jitter": "Delay Variation | oneWayDelayVariation | delayVariationMicroSec",
    "loss": "Link Loss | Link Packet Loss | oneWayPacketLoss | linkPacketLoss",
    "residual": """Unidirectional Residual Bandwidth | Unidir. Residual Bandwidth
        | oneWayResidualBandwidth | unidirResidualBandBytesSec""",
    "available": """Unidirectional Available Bandwidth | Unidir. Available Bandwidth
        | oneWayAvailableBandwidth | unidirAvailableBandBytesSec""",
    "utilized": """Unidirectional Utilized Bandwidth | Unidir. Utilized Bandwidth
        | oneWayUtilizedBandwidth | unidirUtilizedBandBytesSec""",
    # These are understood, and bear on no path of rsvpd's.
    "": """Link | Link-Type | Link-ID | teLinkDataLength | accessType | linkID | id | metric | mtId
        | mtName | Local TE Router ID | Remote TE Router ID | localTeRouterID | remoteTeRouterID
        | Link Local ID | Link Remote ID | localLinkID | remoteLinkID | linkLocalId | linkRemoteId
        | Local Interface IPv6 Address(es) | Remote Interface IPv6 Address(es) | localIfaceIpv6
        | remoteIfaceIpv6 | Inter-AS TE Remote AS number | remoteAsbrNumber | interAsTeRemoteAs
        | Min/Max Link Delay | oneWayMinDelay | oneWayMaxDelay | maxMinDelay
        | Adjacency-SID | Lan-Adjacency-SID | SRv6 End.X SID | SRv6 Lan End.X SID
        | adjSid | lanAdjSid | srv6EndXSID | srv6LanEndxSID""",
}
FIELDS = {label.strip(): field for field, labels in _LABELS.items() for label in labels.split("|")}

_A_BIT = re.compile(r"^(?:Normal|Anomalous) ")
_LINE = re.compile(r"^( *)(\S.*)((?:\n\1[ \t]+\S.*)*)", re.M)  # with those indented under it


def pairs_in_text(text: str) -> Iterator[tuple[str, str]]:
    for _, line, under in _LINE.findall(text):
        label, _, value = line.partition(":")
        yield _A_BIT.sub("", " ".join(label.split())), value + under


def pairs_in_json(link: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for label, value in link.items():
        if not label.endswith("Normality"):  # the A bit
            words = list(_leaves(value))
            if FIELDS.get(label) == "extended_groups":
                words.reverse()  # the text has the highest word first
            yield label, " ".join(words)


def _leaves(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    elif value not in ("Normal", "Anomalous"):
        yield f"{value:g}" if isinstance(value, float) else str(value)  # to the text's six digits
