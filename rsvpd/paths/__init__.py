"""The topology, the one path request and its answer, and the search between them."""
