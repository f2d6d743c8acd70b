"""bgpd's configuration for two edge routers, 192.0.2.OWN and 192.0.2.FAR, with 10.OWN.0.0/24."""

_SESSION = """
router bgp 65000
 bgp router-id 192.0.2.{own}
 neighbor 192.0.2.{far} remote-as 65000
 neighbor 192.0.2.{far} update-source 192.0.2.{own}
 neighbor 192.0.2.{far} timers connect 1
"""
BGP = (
    _SESSION
    + """ address-family ipv4 unicast
  network 10.{own}.0.0/24
"""
)
L3VPN = (
    _SESSION
    + """ address-family ipv4 vpn
  neighbor 192.0.2.{far} activate
 exit-address-family
exit
router bgp 65000 vrf red
 bgp router-id 192.0.2.{own}
 address-family ipv4 unicast
  redistribute connected
  label vpn export 100{own}
  rd vpn export 65000:{own}
  rt vpn both 65000:1
  export vpn
  import vpn
"""
)
