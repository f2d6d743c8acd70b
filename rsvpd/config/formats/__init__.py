"""Topologies in other tools' formats. Each is known by its content, and put in our terms."""
