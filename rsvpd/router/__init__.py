"""A whole router: signalling and computation behind one `handle`, and its state as data."""
