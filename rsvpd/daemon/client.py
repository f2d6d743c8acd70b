"""The client side of a control socket."""

import json
import socket
from collections.abc import Iterator
from os import PathLike, fspath
from typing import Any

_SECONDS = 60


class ControlError(Exception):
    """The daemon cannot be reached, or says no. `status` is the exit status that fits."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


def ask(
    path: str | PathLike[str], command: str, seconds: float = _SECONDS, /, **arguments: Any
) -> Iterator[dict[str, Any]]:
    """Send one command, and yield the rows of its answer as they come."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(None if arguments.get("follow") else seconds)
            connection.connect(fspath(path))
            connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            for line in connection.makefile("rb"):
                reply = json.loads(line)
                if "error" in reply:
                    raise ControlError(reply["error"], reply["status"])
                if "done" in reply:
                    return
                yield reply["row"]
    except (FileNotFoundError, ConnectionRefusedError):
        advice = "start it with `rsvpd run`, or name its socket with --socket or RSVPD_SOCKET"
        raise ControlError(f"no daemon is listening on {path}: {advice}") from None
    except PermissionError:
        raise ControlError(f"{path} is open only to its owner and group") from None
    except (OSError, ValueError, KeyError) as error:
        raise ControlError(f"no answer from {path}: {error}") from None
    raise ControlError("the daemon has stopped")
