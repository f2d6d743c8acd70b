"""A message as plain data, for `rsvpd decode`. It shows what is there and refuses nothing."""

from msgspec.structs import asdict

from rsvpd.address import format_address
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.pcep import objects
from rsvpd.wire.pcep.dialects import SET_METRICS, UTILIZATION_TYPES, Dialect
from rsvpd.wire.pcep.errors import CLOSE_REASONS, Error
from rsvpd.wire.pcep.message import TYPE_NAMES, Message
from rsvpd.wire.pcep.objects import CLASS_NAMES, PROCESS, REGISTRY, Object, Tlv
from rsvpd.wire.rsvp.describe import Fields, explicit, finite, recorded
from rsvpd.wire.rsvp.exclude_route import read_exclusion

_TLV_NAMES = {member.value: member.name.lower() for member in Tlv}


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
        case objects.Close():
            fields["meaning"] = CLOSE_REASONS.get(value.reason)
        case objects.Lsp():
            fields = {"plsp_id": value.plsp_id, "state": value.state, "flags": value.word & 0xF8F}
    for kind, content in value.tlvs():
        text = content.decode(errors="replace") if kind == Tlv.SYMBOLIC_NAME else content.hex()
        fields[_TLV_NAMES.get(kind, f"tlv_{kind}")] = text
    return fields
