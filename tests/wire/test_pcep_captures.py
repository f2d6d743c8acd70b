from rsvpd.wire.codepoints import PROFILES
from rsvpd.wire.pcep.describe import describe
from rsvpd.wire.pcep.dialects import DIALECTS
from rsvpd.wire.pcep.message import Message
from rsvpd.wire.pcep.objects import REGISTRY


def test_every_public_message_is_read_and_encodes_back_to_the_same_bytes(captures):
    files = sorted((captures / "pcep").iterdir())
    assert len(files) >= 26
    for file in files:
        message = Message.decode(file.read_bytes())
        objects = (
            REGISTRY[raw[0], raw[1] >> 4].decode(raw).encode()
            if (raw[0], raw[1] >> 4) in REGISTRY
            else raw
            for raw in message.objects
        )
        assert Message(message.type, tuple(objects), message.flags).encode() == file.read_bytes(), (
            file.name
        )
        assert not describe(file.read_bytes(), DIALECTS["rfc8233"], PROFILES["default"])[
            "problems"
        ], file.name
