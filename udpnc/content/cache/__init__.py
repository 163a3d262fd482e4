"""Remembers the digests of files from one transfer to the next, on either side."""
