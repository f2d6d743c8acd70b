"""Asking other routers for paths, and answering them. Like signalling, it does no I/O."""
