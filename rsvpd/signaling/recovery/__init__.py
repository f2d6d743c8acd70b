"""Surviving a failure: fast reroute, and graceful restart."""
