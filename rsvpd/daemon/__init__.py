"""All I/O: sockets, netlink, the control socket and plugins, around one `Router`."""
