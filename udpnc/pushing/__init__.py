"""Starts a receiver on each host, sends to them, and gathers what they say.

The data travels as in any transfer. Beside it runs a *channel* to each host, the standard input and
output of ssh or srun, which carries the key, the destination, and the host's own account.
"""
