"""Checking that packets follow an LSP: LSP ping and traceroute, ICMP, and probes."""
