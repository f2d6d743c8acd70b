"""What real routers sent."""

from rsvpd.cli.capture import read_capture
from rsvpd.wire.rsvp.message import Message
from rsvpd.wire.rsvp.objects import REGISTRY


def messages(captures):
    found = [
        (file.name, it.data)
        for file in sorted((captures / "rsvp").iterdir())
        for it in read_capture(file)
    ]
    assert len(found) >= 36
    return found


def test_every_message_encodes_back_to_the_same_bytes(captures):
    for name, data in messages(captures):
        assert Message.decode(data).encode(keep_checksum="badsum" in name) == data, name


def test_every_object_that_we_read_encodes_back_to_the_same_bytes(captures):
    known = [
        raw
        for _, data in messages(captures)
        for raw in Message.decode(data).objects
        if (raw[2], raw[3]) in REGISTRY
    ]
    assert len(known) > 200
    for raw in known:
        ours = REGISTRY[raw[2], raw[3]].decode(raw).encode()
        padding = (
            bytes(4) if raw[2] == 207 and len(raw) > len(ours) else b""
        )  # freeRtr's, after a name
        assert ours[2:] + padding == raw[2:]
