"""Instantly decodable XOR coding: who needs what, which packets to join, and how to undo it.

A *combination* is the set of packets that one datagram carries as their XOR. Combinations
travel through this layer in batches: a matrix with one row each, holding packet numbers in
ascending order and padded with `NO_PACKET`.
"""
