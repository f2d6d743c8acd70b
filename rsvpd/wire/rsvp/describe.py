"""A message as plain data, for `rsvpd decode`. It shows what is there and refuses nothing."""

import math
from contextlib import suppress
from typing import Any

from msgspec.structs import asdict

from rsvpd.address import format_address
from rsvpd.metrics import Recorded
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.flags import flag_names, in_order
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp import computation
from rsvpd.wire.rsvp import explicit_route as ero
from rsvpd.wire.rsvp import record_route as rro
from rsvpd.wire.rsvp.computation import KINDS, Drafted
from rsvpd.wire.rsvp.envelope import open_envelope, read_integrity, sub_messages, summarized
from rsvpd.wire.rsvp.errors import Error
from rsvpd.wire.rsvp.exclude_route import read_exclusion
from rsvpd.wire.rsvp.intserv import Adspec, SenderTspec
from rsvpd.wire.rsvp.message import Message, MessageType, verify_checksum
from rsvpd.wire.rsvp.nodes import LOOSE, node_of
from rsvpd.wire.rsvp.objects import (
    L3PIDS,
    REGISTRY,
    AdminStatus,
    Capability,
    Class,
    ErrorSpec,
    ExcludeRoute,
    ExplicitRoute,
    FastReroute,
    LabelRequest,
    LspAttributes,
    MessageId,
    Object,
    RecordRoute,
    RsvpHop,
    SessionAttribute,
    Style,
)

Fields = dict[str, Any]

_CLASS_NAMES = {member.value: member.name for member in Class} | {63: "DETOUR", 199: "ASSOCIATION"}
_OTHER_TYPES = {8: "DiagnosticRequest", 9: "DiagnosticReply", 10: "ResvTearConfirm"}
_FLAGS: dict[type, dict[int, str]] = {
    SessionAttribute: in_order(
        *("local-protection", "label-recording", "se-style", "bandwidth-protection"),
        *("node-protection", "reevaluate", "soft-preemption"),
    ),
    ErrorSpec: in_order("in-place", "not-guilty", "path-state-removed"),
    Capability: in_order(
        "recovery-path-srefresh", "recovery-path-desired", "recovery-path-sent", "ri-rsvp"
    ),
    FastReroute: in_order("one-to-one", "facility"),
    AdminStatus: in_order("deleting", "down", "testing", "", "", "lockout") | {2**31: "reflect"},
}
_RECORDED_FLAGS = in_order(
    *("protection-available", "protection-in-use", "bandwidth-protection", "node-protection"),
    *("preemption-pending", "node-id"),
)
_ATTRIBUTE_FLAGS = dict(  # by bit, from the top (RFC 5420 3.1)
    enumerate(
        (
            *("end-to-end-rerouting", "boundary-rerouting", "segment-rerouting", "integrity"),
            *("contiguous", "stitching", "pre-planned", "non-php", "oob-mapping", "entropy-label"),
            *("oam-mep", "oam-mip", "srlg-collection", "loopback", "p2mp-reevaluate", "rtm"),
            *("te-link-label", "lsi-d", "lsi-d-s2e"),
        )
    )
)
_ADDRESS_FIELDS = ("address", "destination", "extended_tunnel_id", "node")


def unbundled(data: bytes) -> list[bytes]:
    """A Bundle is followed by the messages in it."""
    with suppress(Malformed):
        if data[1:2] == bytes((MessageType.Bundle,)):
            return [data, *sub_messages(open_envelope(data).body)]
    return [data]


def describe(data: bytes, codes: CodePoints) -> Fields:
    """Raises `Malformed` only if the message cannot even be split into objects."""
    message = Message.decode(data)
    problems = []
    try:
        verify_checksum(data)
    except Malformed as problem:
        problems.append(str(problem))
    objects = []
    drafted = {
        kind.number(codes): kind for kind in KINDS if message.type == codes.computation_message
    }
    for raw in message.objects:
        fields: Fields = {"data": raw[4:].hex()}
        name = _CLASS_NAMES.get(raw[2], "unknown")
        try:
            if kind := REGISTRY.get((raw[2], raw[3])):
                fields = _fields(kind.decode(raw), codes)
            elif raw[2:4] == bytes((Class.MESSAGE_ID_LIST, 1)):
                fields = {"numbers": [stamp % 2**32 for stamp in summarized(raw)]}
            elif raw[2] == Class.INTEGRITY and len(raw) > 20:
                fields = dict(zip(("key_id", "sequence"), read_integrity(raw), strict=False))
            elif draft := drafted.get(raw[2]):
                name, fields = draft.ENTRY.upper(), _drafted(draft.read(raw[4:]))
        except Malformed as problem:
            problems.append(str(problem))
        objects.append({"class": raw[2], "c_type": raw[3], "name": name, **fields})
    return {
        "protocol": "rsvp",
        "type": codes.message_name(message.type),
        "type_name": _OTHER_TYPES.get(message.type),
        "flags": message.flags,
        **flag_names(message.flags, in_order("refresh-reduction", "request", "reply")),
        "send_ttl": message.ttl,
        "length": len(data),
        "objects": objects,
        "problems": problems,
    }


def _fields(value: Object, codes: CodePoints) -> Fields:
    fields = asdict(value)
    if names := _FLAGS.get(type(value)):
        fields |= flag_names(fields["flags"], names)
    match value:
        case RecordRoute():
            return {"subobjects": [recorded(sub, codes) for sub in value.subobjects]}
        case ExcludeRoute():
            return {"excluded": [str(read_exclusion(it) or it.hex()) for it in value.subobjects]}
        case RsvpHop():
            del fields["tlvs"]
            fields |= {"interface": format_address(value.interface)} if value.interface else {}
        case MessageId():
            flags, epoch = divmod(value.flags_and_epoch, 2**24)
            named = flag_names(flags, in_order("ack-desired"))
            return {"flags": flags, **named, "epoch": epoch, "number": value.number}
        case ExplicitRoute():
            return {"subobjects": [explicit(sub, codes) for sub in value.subobjects]}
        case LspAttributes():
            asked = [str(metric) for metric in Recorded if codes.flag(metric) in value.flags]
            others = [kind for kind, _ in value.tlvs if kind != value.FLAGS_TLV]
            known = _ATTRIBUTE_FLAGS | {codes.flag(it): f"record-{it}" for it in Recorded}
            set_ = [known.get(bit, f"bit-{bit}") for bit in value.flags]
            return {"flags": value.flags, "flag_names": set_, "record": asked, "other_tlvs": others}
        case LabelRequest():
            fields["l3pid_names"] = [L3PIDS.get(value.l3pid, f"{value.l3pid:#06x}")]
        case Style():
            return {"style": {Style.FF: "FF", Style.SE: "SE"}.get(value.options, value.options)}
        case Adspec():
            fields = value.summary()
        case SenderTspec():
            fields["bandwidth_bps"] = value.bandwidth if value.sound else None
            del fields["rspec"]
        case ErrorSpec():
            fields["meaning"] = codes.meaning(Error(value.code, value.value))
        case SessionAttribute():
            fields["session_name"] = fields.pop("name").decode(errors="replace")
            masks = fields.pop("masks")
            fields |= asdict(masks) if masks else {}
    return {
        key: format_address(field) if key in _ADDRESS_FIELDS else finite(field)
        for key, field in fields.items()
    }


def _drafted(value: Drafted) -> Fields:
    match value:
        case computation.PathCorrelated():
            return {"requests": [request.serial for request in value.requests]}
        case computation.MetricType():
            names = {number: str(metric) for metric, number in computation.METRIC_TYPES.items()}
            return {names.get(kind, f"type_{kind}"): cost for kind, cost in value.values.items()}
        case computation.ExcludeElement():
            return {"excluded": list(map(str, value.exclusions))}
        case computation.Opaque():
            return {f"tlv_{kind}": content.hex() for kind, content in value.tlvs}
    return {key: it.hex() if isinstance(it, bytes) else it for key, it in asdict(value).items()}


def finite(value: object) -> object:
    """JSON has no infinity."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def explicit(subobject: bytes, codes: CodePoints) -> Fields:
    kind = subobject[0] & ~LOOSE
    fields: Fields = {"type": kind, "loose": bool(subobject[0] & LOOSE)}
    if node := node_of(subobject):
        return fields | {"address": format_address(node.address), "prefix_length": node.length}
    if kind == codes.objective_function and len(subobject) == 4:
        return fields | {"objective": ero.OBJECTIVES.get(subobject[2]), "code": subobject[2]}
    if kind == codes.metric_bound and len(subobject) == ero.BOUND_LAYOUT.size:
        _, _, metric_type, flags, limit = ero.BOUND_LAYOUT.unpack(subobject)
        return fields | {
            "metric": ero.BOUNDED.get(metric_type, metric_type),
            "bound": finite(float(f"{limit:.7g}")),
            "best_effort": bool(flags & ero.BEST_EFFORT),
        }
    return fields | {"data": subobject[2:].hex()}


def recorded(subobject: bytes, codes: CodePoints) -> Fields:
    fields: Fields = {"type": subobject[0]}
    for address in rro.recorded_addresses((subobject,)):
        flags = rro.flags_of(subobject)
        fields |= {"address": format_address(address), "flags": flags}
        return fields | flag_names(flags, _RECORDED_FLAGS)
    if subobject[0] == rro.LABEL and len(subobject) == 8:
        return fields | {"label": int.from_bytes(subobject[4:])}
    for metric in Recorded:
        if subobject[0] == codes.subobject(metric) and len(subobject) in (8, 12):
            for offset in range(4, len(subobject), 4):
                sample = rro.Sample.of_word(metric, subobject[offset : offset + 4])
                side = "upstream_" if offset == 8 else ""
                if metric is Recorded.COST:
                    fields[f"{side}cost"] = sample.value
                else:
                    fields[f"{side}{metric}_us"] = sample.value
                    fields[f"{side}anomalous"] = sample.anomalous
            return fields
    return fields | {"data": subobject[2:].hex()}
