"""`scanner-sim check`: small scans with a known truth, run against any reconstruction server."""
