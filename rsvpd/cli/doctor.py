"""`rsvpd doctor`: whether this host and this user can run the daemon."""

from pathlib import Path

import click
from msgspec.structs import asdict

from rsvpd.cli.options import DEFAULT_CONFIG, config_option, json_option
from rsvpd.cli.output import print_json, table


@click.command()
@config_option(help=f"By default {DEFAULT_CONFIG}, if it exists.")
@json_option
def doctor(config: Path | None, as_json: bool) -> int:
    """Check this host, and say how to mend it.

    It looks at privileges, sysctls, kernel modules, interfaces and FRR, and leaves them as they
    were. To try a write to FRR, it configures an interface that does not exist, and removes it.
    The exit status is 1 if something has failed.
    """
    import asyncio

    from rsvpd.daemon.configuration import load_configuration
    from rsvpd.daemon.doctor import Finding, examine
    from rsvpd.daemon.sysctl import ProcSysctls

    config = config or (DEFAULT_CONFIG if DEFAULT_CONFIG.exists() else None)

    async def gather() -> list[Finding]:
        loaded = load_configuration(config, ProcSysctls()) if config else None
        return [it async for it in examine(loaded)]

    findings = asyncio.run(gather())
    if as_json:
        print_json(list(map(asdict, findings)))
    else:
        lines = []
        for it in findings:
            lines.append([it.status, it.check, it.text])
            lines += [["", "", f"To mend: {it.remedy}"]] if it.remedy else []
        table(("", "", ""), lines)
    return int(any(it.status == "failed" for it in findings))
