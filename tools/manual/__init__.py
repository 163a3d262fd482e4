"""Makes the man page, udpnc(1), from the command's parser."""
