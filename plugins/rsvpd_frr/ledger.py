"""Whose each link parameter is. rsvpd's lie over the operator's, which must come back.

Any value in FRR that is not as rsvpd last left it is the operator's, whether it was typed in or FRR
restarted. The ledger is kept in the state directory, so that what a killed rsvpd left is known.
"""

from logging import Logger
from pathlib import Path

from msgspec import DecodeError, Struct, json

from rsvpd_frr.params import Params


class Account(Struct):
    """One interface. None stands for no `link-params`."""

    operators: Params | None = None
    held: Params | None = None  # by FRR, when rsvpd last looked
    changing: bool = False  # rsvpd began a change, and has not seen how far it got

    def see(self, held: Params | None) -> bool:
        """Take in what FRR holds now. Returns whether it is other than rsvpd knew it."""
        former, interrupted = self.held, self.changing
        self.held, self.changing = held, False
        if held == former or interrupted:
            return interrupted
        if held is None or former is None:
            self.operators = held
            return True
        self._adopt(held, [key for key in held | former if held.get(key) != former.get(key)])
        return True

    def see_beside(self, wanted: Params | None, held: Params | None) -> None:
        """Take in what the operator changed while rsvpd was writing `wanted`."""
        former = self.held
        if former is not None and wanted is not None and held is not None:
            untouched = (key for key in held | former if former.get(key) == wanted.get(key))
            self._adopt(held, [key for key in untouched if held.get(key) != former.get(key)])

    def _adopt(self, held: Params, theirs: list[str]) -> None:
        if theirs:
            kept = {key: it for key, it in (self.operators or {}).items() if key not in theirs}
            self.operators = kept | {key: held[key] for key in theirs if key in held}


class Ledger:
    def __init__(self, file: Path | None, log: Logger) -> None:
        self._file, self._log = file, log
        self.accounts: dict[str, Account] = {}
        self._saved, self._failing = b"{}", False
        try:
            if file and file.exists():
                self._saved = file.read_bytes()
                self.accounts = json.decode(self._saved, type=dict[str, Account])
        except (OSError, DecodeError) as error:
            log.warning("taking all of FRR's link-params for the operator's: %s: %s", file, error)

    def save(self) -> None:
        """Only what rsvpd has changed needs to be remembered."""
        changed = {
            name: it for name, it in self.accounts.items() if it.held != it.operators or it.changing
        }
        data = json.encode(changed)
        if not self._file or (data == self._saved and (not changed or self._file.exists())):
            return
        try:
            self._file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            new = self._file.with_suffix(".new")
            new.write_bytes(data)
            new.replace(self._file)
            self._saved, self._failing = data, False
        except OSError as error:
            if not self._failing:
                self._log.warning("if rsvpd is killed, its link-params will stay in FRR: %s", error)
            self._failing = True
