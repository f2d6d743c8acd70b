"""Rows of `rsvpd show --json`, made fit for people: as words, as a drawing, and as the page."""
