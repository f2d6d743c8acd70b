"""A message as plain data, for `rsvpd decode`. It shows what is there and refuses nothing."""

import struct

from msgspec.structs import asdict

from rsvpd.address import format_address, unpack_address
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.flags import flag_names, in_order
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.pcep import objects
from rsvpd.wire.pcep.dialects import SET_METRICS, UTILIZATION_TYPES, Dialect
from rsvpd.wire.pcep.errors import CLOSE_REASONS, Error
from rsvpd.wire.pcep.message import TYPE_NAMES, Message
from rsvpd.wire.pcep.objects import CLASS_NAMES, PROCESS, REGISTRY, Object, Tlv
from rsvpd.wire.rsvp.describe import Fields, explicit, finite, recorded
from rsvpd.wire.rsvp.exclude_route import read_exclusion

_TLV_NAMES = {member.value: member.name.lower() for member in Tlv}
_OTHER_TYPES = {8: "PCMonReq", 9: "PCMonRep"}
_FLAGS: dict[type, dict[int, str]] = {
    objects.Lsp: in_order("delegate", "sync", "remove", "administrative", "", "", "", "created"),
    objects.Srp: in_order("remove"),
    objects.Association: in_order("remove"),
    objects.Lspa: in_order("local-protection"),
    objects.Svec: in_order("link-diverse", "node-diverse", "srlg-diverse"),
    objects.NoPath: {objects.NoPath.CONSTRAINTS: "unmet-constraints"},
    objects.Rp: in_order("", "", "", "reoptimize", "bidirectional", "loose", "vspt", "supply-of")
    | {0x800: "compressed", 0x1000: "p2mp", 0x2000: "fragment"},
}
_TLV_FLAGS = {
    Tlv.STATEFUL: in_order(
        "update", "db-version", "instantiate", "resync", "delta", "initial-sync"
    ),
    Tlv.NO_PATH_VECTOR: in_order("unavailable", "unknown-destination", "unknown-source")
    | {objects.NoPath.NOT_DISJOINT: "not-disjoint"},
    Tlv.PATH_PROTECTION: in_order("protecting", "secondary") | {0x04 << 26: "one-for-n"},
    **dict.fromkeys(
        (Tlv.DISJOINTNESS, Tlv.DISJOINTNESS_STATUS),
        in_order("link", "node", "srlg", "shortest", "strict"),
    ),
}
_LSP_IDS = {Tlv.IPV4_LSP_IDENTIFIERS: "!4sHH4s4s", Tlv.IPV6_LSP_IDENTIFIERS: "!16sHH16s16s"}


def describe(data: bytes, dialect: Dialect, codes: CodePoints) -> Fields:
    """Raises `Malformed` only if the message cannot even be split into objects."""
    message = Message.decode(data)
    described, problems = [], []
    for raw in message.objects:
        fields: Fields = {"data": raw[4:].hex()}
        if kind := REGISTRY.get((raw[0], raw[1] >> 4)):
            try:
                fields = {
                    k: finite(v) for k, v in _fields(kind.decode(raw), dialect, codes).items()
                }
            except Malformed as problem:
                problems.append(str(problem))
        heading = {
            "class": raw[0],
            "c_type": raw[1] >> 4,
            "name": CLASS_NAMES.get(raw[0], "unknown"),
        }
        described.append(heading | fields | {"mandatory": bool(raw[1] & PROCESS)})
    return {
        "protocol": "pcep",
        "type": TYPE_NAMES.get(message.type, f"Type{message.type}"),
        "type_name": _OTHER_TYPES.get(message.type),
        "length": len(data),
        "objects": described,
        "problems": problems,
    }


def _fields(value: Object, dialect: Dialect, codes: CodePoints) -> Fields:
    fields = dict(list(asdict(value).items())[:-3])
    match value:
        case objects.AddressList():
            return fields | {"addresses": list(map(format_address, value.addresses))}
        case objects.Xro():
            return {"excluded": [str(read_exclusion(it) or it.hex()) for it in value.subobjects]}
        case objects.Subobjects():
            read = recorded if isinstance(value, objects.Rro | objects.Srro) else explicit
            return {"subobjects": [read(subobject, codes) for subobject in value.subobjects]}
        case objects.Svec():
            return fields | {"request_ids": value.request_ids}
        case objects.Bandwidth():
            return {"bandwidth_bps": finite(value.rate * 8)}
        case objects.MetricValue():
            number = value.metric_type
            metric = dialect.metric_of(number) or dialect.metric_of(number, tree=True)
            metric = metric or SET_METRICS.get(number)
            fields = {
                "metric_type": number,
                "metric": metric,
                "bound": bool(value.flags & value.BOUND),
            }
            if metric:
                return fields | {f"value{metric.unit}": dialect.value(metric, value.word)}
            return fields | {"data": value.word.hex()}
        case objects.Utilization():
            for metric, number in UTILIZATION_TYPES.items():
                if number == value.utilization_type:
                    return {"metric": metric, "value_percent": dialect.value(metric, value.word)}
            return fields | {"word": value.word.hex()}
        case objects.PcepError():
            fields["meaning"] = str(Error(value.kind, value.value))
        case objects.Association():
            kinds = {value.PROTECTION: "path protection", value.DISJOINT: "disjoint"}
            fields["source"] = format_address(value.source)
            fields["meaning"] = kinds.get(value.association_type)
        case objects.Close():
            fields["meaning"] = CLOSE_REASONS.get(value.reason)
        case objects.Lsp():
            fields = {"plsp_id": value.plsp_id, "state": value.state, "flags": value.word & 0xF8F}
    if names := _FLAGS.get(type(value)):
        priority = fields["flags"] & objects.Rp.PRIORITY if isinstance(value, objects.Rp) else 0
        fields |= flag_names(fields["flags"] - priority, names) | (
            {"priority": priority} if priority else {}
        )
    for kind, content in value.tlvs():
        text = content.decode(errors="replace") if kind == Tlv.SYMBOLIC_NAME else content.hex()
        fields[_TLV_NAMES.get(kind, f"tlv_{kind}")] = text
        fields |= _spelled_out(kind, content)
    return fields


def _spelled_out(kind: int, content: bytes) -> Fields:
    """What a TLV's hexadecimal says."""
    for known, names in _TLV_FLAGS.items():
        if kind == known:
            said = flag_names(int.from_bytes(content), names)["flag_names"]
            return {f"{known.name.lower()}_names": said}
    for known, layout in _LSP_IDS.items():
        if kind == known and len(content) == struct.calcsize(layout):
            sender, lsp_id, tunnel_id, extended, end = struct.unpack(layout, content)
            texts = (format_address(unpack_address(it)) for it in (sender, end, extended))
            ends = dict(zip(("sender", "destination", "extended_tunnel_id"), texts, strict=True))
            return ends | {"tunnel_id": tunnel_id, "lsp_id": lsp_id}
    return {}
