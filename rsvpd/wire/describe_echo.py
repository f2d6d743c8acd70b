"""An MPLS echo message as plain data, for `rsvpd decode`."""

from typing import Any

from rsvpd.address import format_address
from rsvpd.wire import echo
from rsvpd.wire.echo import Echo, Mapping, Tlv
from rsvpd.wire.flags import flag_names
from rsvpd.wire.malformed import Malformed

_TYPES = {echo.REQUEST: "EchoRequest", echo.REPLY: "EchoReply"}
_FLAGS = {1: "validate-fec", 2: "only-if-expired", 4: "validate-reverse-path"}
_MODES = {1: "none", 2: "udp", 3: "udp-with-router-alert", 4: "control-channel"}
_NAMES = {it.value: it.name for it in Tlv}


def describe_echo(data: bytes) -> dict[str, Any]:
    """Raises `Malformed` only if its header cannot be read."""
    message = Echo.decode(data)
    header: dict[str, Any] = {
        "name": "HEADER",
        "flags": message.flags,
        **flag_names(message.flags, _FLAGS),
        "reply_mode": _MODES.get(message.reply_mode, message.reply_mode),
        "handle": message.handle,
        "sequence": message.sequence,
    }
    if message.type == echo.REPLY:
        header |= {"return_code": message.code, "return_subcode": message.subcode}
        header["meaning"] = echo.meaning(message.code)
    objects, problems = [header], []
    try:
        for kind, value in echo.tlvs_in(message.tlvs):
            objects.append({"name": _NAMES.get(kind, f"TLV {kind}"), **_fields(kind, value)})
    except Malformed as problem:
        problems.append(str(problem))
    name = _TYPES.get(message.type, f"echo message {message.type}")
    return {"protocol": "mpls-echo", "type": name, "objects": objects, "problems": problems}


def _fields(kind: int, value: bytes) -> dict[str, Any]:
    match kind:
        case Tlv.TARGET_FEC_STACK:
            return {"subobjects": [_fec(*it) for it in echo.tlvs_in(value)]}
        case Tlv.DOWNSTREAM_MAPPING | Tlv.DOWNSTREAM_DETAILED_MAPPING:
            it = Mapping.decode(kind, value)
            interface = format_address(it.interface) if it.numbered else it.interface
            where = {"router": format_address(it.router), "interface": interface}
            return where | {"mtu": it.mtu, "labels": list(it.labels)}
        case Tlv.INTERFACE_AND_LABEL_STACK:
            address, stack = echo.read_interface_and_stack(value)
            return {"address": format_address(address), "labels": list(stack.labels)}
        case Tlv.ERRORED_TLVS:
            return {"types": [it for it, _ in echo.tlvs_in(value)]}
        case Tlv.PAD:
            return {"octets": len(value), "copied": value[:1] == bytes([echo.COPY_PAD])}
        case Tlv.PROBE_COUNT if len(value) == 4:
            return {"count": int.from_bytes(value)}
    return {"data": value.hex()}


def _fec(kind: int, value: bytes) -> dict[str, Any]:
    fec = echo.read_fec(kind, value)
    if isinstance(fec, int):
        return {"type": kind, "data": value.hex()}
    return {
        "type": "rsvp",
        "sender": format_address(fec.sender),
        "destination": format_address(fec.session.destination),
        "tunnel_id": fec.session.tunnel_id,
        "extended_tunnel_id": format_address(fec.session.extended_tunnel_id),
        "lsp_id": fec.lsp_id,
    }
