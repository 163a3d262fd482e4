"""Interfaces and UDP sockets, read and written in batches. Nothing here knows the protocol."""
