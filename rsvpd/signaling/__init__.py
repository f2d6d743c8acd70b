"""RSVP-TE, with no I/O. Imports point up this list; `state.notices` is the way back down.

state/      what a router knows
neighbors/  getting a message to the next router
lsr/        what every hop does
headend/    tunnels
oam/        LSP ping, traceroute and probes
recovery/   fast reroute and graceful restart
"""
