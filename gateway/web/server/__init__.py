"""The ways to serve a gateway: on sockets of its own, or mounted in a host's application."""
