"""The PCEP codec: RFC 5440, with 5441, 5521, 5541, 8231, 8233, 8281 and 8306."""
