"""Bytes to frozen values and back. Nothing here keeps state or does I/O."""
