"""The RSVP codec: RFC 2205, 3209 and 5420, and the objective and recording drafts."""
