"""Path computation by RSVP messages (draft-vasseur-mpls-computation-rsvp-02)."""
