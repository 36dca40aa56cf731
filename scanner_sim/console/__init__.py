"""The operator's console: one page on loopback, which polls for what it shows."""
