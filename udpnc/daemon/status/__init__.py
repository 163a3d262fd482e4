"""What `udpnc status` shows: how it is asked for, and how it outlasts a restart."""
