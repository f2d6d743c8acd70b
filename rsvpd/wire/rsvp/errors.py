"""Error codes and values that RFCs assign. Those of the drafts are in `wire.codepoints`."""

from enum import IntEnum
from typing import NamedTuple


class Code(IntEnum):
    CONFIRMATION = 0
    ADMISSION = 1
    POLICY = 2
    NO_PATH_STATE = 3
    NO_SENDER_STATE = 4
    CONFLICTING_STYLE = 5
    UNKNOWN_STYLE = 6
    SERVICE_PREEMPTED = 12
    UNKNOWN_CLASS = 13
    UNKNOWN_C_TYPE = 14
    TRAFFIC_CONTROL = 21
    TRAFFIC_CONTROL_SYSTEM = 22
    RSVP_SYSTEM = 23
    ROUTING = 24
    NOTIFY = 25
    UNKNOWN_ATTRIBUTES_TLV = 29
    UNKNOWN_ATTRIBUTES_BIT = 30
    REROUTE = 34


class Error(NamedTuple):
    code: int
    value: int = 0

    @property
    def meaning(self) -> str:
        if self.code in (Code.UNKNOWN_CLASS, Code.UNKNOWN_C_TYPE):
            unknown = "class" if self.code == Code.UNKNOWN_CLASS else "C-Type"
            return f"unknown {unknown} in object {self.value >> 8}/{self.value & 0xFF}"
        return _MEANINGS.get(self) or _CODE_MEANINGS.get(self.code, "an unknown error")

    @property
    def asks_to_reroute(self) -> bool:
        """RFC 5710 2.1."""
        return self.code == Code.REROUTE or self in (LINK_MAINTENANCE, NODE_MAINTENANCE)

    def __str__(self) -> str:
        return f"{self.code:d}/{self.value}"


_CODE_MEANINGS: dict[int, str] = {
    Code.CONFIRMATION: "confirmation",
    Code.ADMISSION: "admission control failure",
    Code.POLICY: "policy control failure",
    Code.NO_PATH_STATE: "no Path state for this session",
    Code.NO_SENDER_STATE: "no Path state for this sender",
    Code.CONFLICTING_STYLE: "conflicting reservation style",
    Code.UNKNOWN_STYLE: "unknown reservation style",
    Code.SERVICE_PREEMPTED: "service preempted",
    Code.TRAFFIC_CONTROL: "traffic control error",
    Code.TRAFFIC_CONTROL_SYSTEM: "traffic control system error",
    Code.RSVP_SYSTEM: "RSVP system error",
    Code.ROUTING: "routing problem",
    Code.NOTIFY: "a notification",
    Code.UNKNOWN_ATTRIBUTES_TLV: "unknown TLV in the required attributes",
    Code.UNKNOWN_ATTRIBUTES_BIT: "unknown flag in the required attributes",
    Code.REROUTE: "the LSP is to be rerouted",
}
_MEANINGS: dict[Error, str] = {}


def _define(code: Code, value: int, meaning: str) -> Error:
    error = Error(int(code), value)
    _MEANINGS[error] = meaning
    return error


NO_BANDWIDTH = _define(Code.ADMISSION, 2, "requested bandwidth unavailable")
PREEMPTED = _define(Code.POLICY, 5, "preempted by an LSP of higher priority")
BAD_FLOWSPEC = _define(Code.TRAFFIC_CONTROL, 3, "bad FLOWSPEC value")
BAD_TSPEC = _define(Code.TRAFFIC_CONTROL, 4, "bad SENDER_TSPEC value")
BAD_ERO = _define(Code.ROUTING, 1, "bad explicit route")
BAD_STRICT_NODE = _define(Code.ROUTING, 2, "the next strict hop is not a neighbour")
BAD_LOOSE_NODE = _define(Code.ROUTING, 3, "bad loose hop")
BAD_INITIAL_SUBOBJECT = _define(Code.ROUTING, 4, "the explicit route starts at another router")
NO_ROUTE = _define(Code.ROUTING, 5, "no route toward the destination")
UNACCEPTABLE_LABEL = _define(Code.ROUTING, 6, "unacceptable label")
ROUTING_LOOP = _define(Code.ROUTING, 7, "the route loops")
NON_RSVP_HOP = _define(Code.ROUTING, 8, "a router without RSVP stands in the path")
NO_LABEL = _define(Code.ROUTING, 9, "label allocation failure")
UNSUPPORTED_L3PID = _define(Code.ROUTING, 10, "unsupported L3PID")
BAD_SWITCHING_TYPE = _define(Code.ROUTING, 12, "unsupported switching type")
BAD_ENCODING = _define(Code.ROUTING, 14, "unsupported encoding")
UNKNOWN_INTERFACE = _define(Code.ROUTING, 16, "unknown interface index")
LOCAL_NODE_EXCLUDED = _define(Code.ROUTING, 66, "this router is in the excluded route")
BLOCKED_BY_EXCLUSION = _define(Code.ROUTING, 67, "the route is blocked by the excluded route")
XRO_TOO_COMPLEX = _define(Code.ROUTING, 68, "the excluded route is too complex")
TOO_MANY_LSPS = _define(Code.RSVP_SYSTEM, 1, "the router holds as many LSPs as it may")
RRO_TOO_LARGE = _define(Code.NOTIFY, 1, "the RRO is too large for the MTU")
RRO_NOTIFICATION = _define(Code.NOTIFY, 2, "the Resv's RRO is too large for the MTU")
LOCALLY_REPAIRED = _define(Code.NOTIFY, 3, "tunnel locally repaired")
PREFERABLE_PATH = _define(Code.NOTIFY, 6, "a preferable path exists")
LINK_MAINTENANCE = _define(Code.NOTIFY, 7, "link maintenance required")
NODE_MAINTENANCE = _define(Code.NOTIFY, 8, "node maintenance required")
SOFT_PREEMPTION = _define(Code.REROUTE, 1, "it is being preempted, and is to move")


class Refusal(Exception):
    """A request to answer with an error. The message says why, for the operator of this router."""

    def __init__(self, error: Error, reason: str, evidence: tuple[bytes, ...] = ()) -> None:
        super().__init__(reason)
        self.error = error
        self.evidence = evidence  # objects that the error message carries back
