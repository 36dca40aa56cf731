"""The ways in: ZeroMQ, MRD over TCP, and HTTP for health and metrics."""
