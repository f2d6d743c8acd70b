"""What OpenDaylight (bgpcep 2.0) accepts from a client, as read in its parsers. It was not run."""

import re

from tests.support.pcep import BANDWIDTH, BU, ERROR, IRO, LSP, PCERR, PCNTF, PCREQ, PCRPT, RP, XRO

_WORDS = {2: "rp", 4: "ends", 6: "metric", 7: "ero", 8: "rro", 9: "lspa", 10: "iro", 12: "notice"}
_WORDS |= {13: "error", 17: "xro", 21: "of", 32: "lsp", 33: "srp"}
_ATTRIBUTES = "(asked |held )*(metric )*(iro )?(rro )?"
_GRAMMARS = {
    PCREQ: "(rp ends (rro held )?(lsp )?(lspa )?(asked )?(metric )*(iro )?(rro )?(xro )?(of )?)+",
    PCRPT: f"((srp )?lsp ero {_ATTRIBUTES}(lspa {_ATTRIBUTES})*)+",
    PCERR: "(error )*(rp )*(srp )*(error )+",
    PCNTF: "((rp )*(notice )+)+",
}


def objection(heard):
    """Why it would lose the message, answer it with an error, or end the session."""
    seen = [raw for raw in heard.objects if raw[0] != BU or raw[1] & 2]
    words = "".join(_word(raw) + " " for raw in seen)
    rps = [raw for raw in seen if raw[0] == RP]
    if heard.kind in _GRAMMARS and not re.fullmatch(_GRAMMARS[heard.kind], words):
        return f"an object is out of place in: {words}"
    if any(bool(raw[1] & 2) != (heard.kind == PCREQ) for raw in rps):
        return "the P flag of an RP"
    if "asked" in words and any(raw[7] & 0x08 for raw in rps):
        return "a reoptimisation with a bandwidth"
    if any(len(raw) <= {IRO: 4, XRO: 8}.get(raw[0], 0) for raw in seen):
        return "an empty IRO or XRO"
    if heard.kind == PCRPT and heard.lsp[0] and not {17, 18} <= heard.lsp[3].keys():
        return "a report with no name or no identifiers"
    if heard.kind == PCERR and (heard.bodies(LSP) or not heard.bodies(ERROR)):
        return "an error that it drops"
    return None


def _word(raw):
    if raw[0] == BANDWIDTH:
        return "asked" if raw[1] >> 4 == 1 else "held"
    return _WORDS.get(raw[0], f"class{raw[0]}")
