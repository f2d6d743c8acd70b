"""PCEP: sessions, the client (PCC) and the server (PCE)."""
