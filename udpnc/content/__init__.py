"""What the byte stream carries: a manifest and hashed chunks, read from and written to disk.

Everything here blocks, and is meant to run off the event loop.
"""
