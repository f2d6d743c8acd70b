"""Tunnels: their LSPs, their bounds and their traffic."""
