"""Keys, and wrappers that make either side of the protocol encrypt and authenticate all it says.

The state machines inside never see a sealed datagram, and never a plain one from the network.
docs/security.md has the construction and its reasons. Importing `cryptography` takes a while, so
this package is loaded only when there is a key.
"""
