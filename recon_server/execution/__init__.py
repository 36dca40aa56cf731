"""Where frames run: on this machine's threads, or on a cluster."""
