"""RSVP-TE with no I/O: events and the time go into a `Router`, and actions come out."""
