"""A whole network from one file: real daemons in namespaces, or routers in a simulator."""
