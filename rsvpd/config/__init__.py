"""The files that users write: their schema, and errors that give file, line and key."""
