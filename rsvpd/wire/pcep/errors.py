"""PCEP's errors, notifications and reasons for closing."""

from typing import NamedTuple

from rsvpd.wire.pcep.objects import PcepError

_MEANINGS: dict[tuple[int, int], str] = {}


class Error(NamedTuple):
    kind: int
    value: int

    def encode(self, tlvs: bytes = b"") -> bytes:
        return PcepError(0, *self, tail=tlvs).encode()

    def __str__(self) -> str:
        return f"{_MEANINGS.get(self, 'an unknown error')} (PCErr {self.kind}/{self.value})"


def _define(kind: int, value: int, meaning: str) -> Error:
    _MEANINGS[kind, value] = meaning
    return Error(kind, value)


INVALID_OPEN = _define(1, 1, "an invalid Open, or another message in its place")
NO_OPEN = _define(1, 2, "no Open came in time")
NOT_NEGOTIABLE = _define(1, 3, "unacceptable session characteristics")
NEGOTIABLE = _define(1, 4, "unacceptable but negotiable session characteristics")
STILL_UNACCEPTABLE = _define(1, 5, "a second Open that is still unacceptable")
BAD_PROPOSAL = _define(1, 6, "an unacceptable proposal")
NO_KEEPALIVE = _define(1, 7, "no Keepalive came in time")
NOT_CAPABLE = _define(2, 0, "capability not supported")
UNKNOWN_CLASS = _define(3, 1, "unknown object class")
UNKNOWN_TYPE = _define(3, 2, "unknown object type")
UNSUPPORTED_CLASS = _define(4, 1, "unsupported object class")
UNSUPPORTED_TYPE = _define(4, 2, "unsupported object type")
UNSUPPORTED_PARAMETER = _define(4, 4, "unsupported parameter")
UNSUPPORTED_CONSTRAINT = _define(4, 5, "unsupported network performance constraint")
OBJECTIVE_DENIED = _define(5, 3, "objective function not allowed")
P2MP_DENIED = _define(5, 7, "P2MP computation not allowed")
CONSTRAINT_DENIED = _define(5, 8, "network performance constraint not allowed")
NO_RP = _define(6, 1, "the RP object is missing")
NO_RRO = _define(6, 2, "a reoptimisation lacks its RRO")
NO_END_POINTS = _define(6, 3, "the END-POINTS object is missing")
NO_LSP = _define(6, 8, "the LSP object is missing")
NO_ERO = _define(6, 9, "the ERO is missing")
NO_SRP = _define(6, 10, "the SRP object is missing")
NO_IDENTIFIERS = _define(6, 11, "the LSP-IDENTIFIERS TLV is missing")
NO_DISJOINTNESS = _define(6, 15, "the DISJOINTNESS-CONFIGURATION TLV is missing")
SET_INCOMPLETE = _define(7, 0, "a synchronised request is missing")
UNKNOWN_REQUEST = _define(8, 0, "unknown request")
SECOND_SESSION = _define(9, 1, "a second session")
P_FLAG_CLEAR = _define(10, 1, "an object lacks its P flag")
NO_NAME = _define(10, 8, "the SYMBOLIC-PATH-NAME TLV is missing")
BRPC_UNSUPPORTED = _define(13, 1, "a server along the way does not support BRPC")
P2MP_TOO_LARGE = _define(16, 1, "the P2MP request is too large")
FRAGMENT_MISSING = _define(18, 1, "a fragment of the request is missing")
NOT_DELEGATED = _define(19, 1, "the LSP is not delegated")
UPDATE_NOT_STATEFUL = _define(19, 2, "an update on a session that is not stateful")
UNKNOWN_PLSP_ID = _define(19, 3, "unknown PLSP-ID")
REPORT_NOT_STATEFUL = _define(19, 5, "a report on a session that is not stateful")
INITIATE_LIMIT = _define(19, 6, "the limit on PCE-initiated LSPs is reached")
NONZERO_PLSP_ID = _define(19, 8, "a new LSP has a PLSP-ID")
NOT_INITIATED = _define(19, 9, "the LSP is not PCE-initiated")
UNSUPPORTED_SETUP_TYPE = _define(21, 1, "unsupported path setup type")
NAME_IN_USE = _define(23, 1, "the name is in use")
UNACCEPTABLE_INITIATE = _define(24, 1, "unacceptable instantiation parameters")
SIGNALING_FAILED = _define(24, 3, "signalling failed")
LATE_START_TLS = _define(25, 1, "StartTLS after other messages")
NOT_START_TLS = _define(25, 2, "another message in place of StartTLS")
NO_TLS = _define(25, 4, "TLS is not available")
NO_START_TLS = _define(25, 5, "no StartTLS came in time")
UNSUPPORTED_ASSOCIATION = _define(26, 1, "unsupported association type")
GROUP_FULL = _define(26, 2, "too many LSPs in the association group")
UNKNOWN_ASSOCIATION = _define(26, 4, "unknown association")
ASSOCIATION_MISMATCH = _define(26, 6, "the association's information does not match")
CANNOT_JOIN = _define(26, 7, "it cannot join the association group")
OTHER_TUNNEL = _define(26, 9, "a protection group has LSPs of two tunnels")
ROLE_TAKEN = _define(26, 10, "the protection group has such an LSP already")
UNSUPPORTED_PROTECTION = _define(26, 11, "unsupported protection type")

CLIENT_CANCELS, SERVER_CANCELS = (1, 1), (1, 2)
OVERLOADED, RELIEVED = (2, 1), (2, 2)
TOO_MANY_LSPS = (4, 1)

NO_EXPLANATION, DEAD_TIMER, MALFORMED, UNKNOWN_REQUESTS, UNKNOWN_MESSAGES = range(1, 6)
CLOSE_REASONS = {
    NO_EXPLANATION: "no reason given",
    DEAD_TIMER: "the dead timer expired",
    MALFORMED: "a malformed message",
    UNKNOWN_REQUESTS: "too many unknown requests",
    UNKNOWN_MESSAGES: "too many unknown messages",
}


class Rejection(Exception):
    """A request to answer with a PCErr. The session stays up."""

    def __init__(self, error: Error, detail: str = "", evidence: tuple[bytes, ...] = ()) -> None:
        super().__init__(f"{detail}: {error}" if detail else str(error))
        self.error = error
        self.evidence = evidence  # objects to follow the error
