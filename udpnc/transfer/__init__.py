"""Runs a transfer on asyncio, by joining content, protocol and sockets."""
