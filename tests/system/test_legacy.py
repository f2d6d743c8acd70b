"""Path Computation messages on real sockets."""

from tests.support.command import ROOT, rsvpd
from tests.support.labs import RealLab, assert_sound, tshark, until


def test_the_example_lab(tmp_path):
    with RealLab.from_file(ROOT / "etc/legacy-lab.yaml") as lab:
        until(lambda: lab.tunnel("chi", "trading")["standby"]["state"] == "up")
        assert lab.route("chi", "trading") == ["nyc", "lon", "fra"]
        assert "tor → par → fra" in lab.cli("chi", "show", "tunnels", "trading")
        wire = lab.capture("chi", "eth2")
        found = lab.json("chi", "path", "chi", "fra", "--server", "old", "--count", "all")
        assert [it["metrics"]["latency_us"] for it in found["paths"]] == [38_900, 36_800]
        assert "old" in lab.cli("chi", "show", "servers") and "chi" in lab.cli(
            "fra", "show", "clients"
        )
        file = wire.save(tmp_path / "legacy.pcap")
        lab.set_link("nyc", "lon", up=False)
        until(lambda: lab.route("chi", "trading") == ["tor", "par", "fra"])
    assert_sound(file)
    assert len(tshark(file, "rsvp.msg == 240")) >= 2 and not tshark(
        file, "rsvp.msg == 240 && ip.opt.ra"
    )
    assert "NB_PATH" in rsvpd("decode", file)
