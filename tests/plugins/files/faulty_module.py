"""The same faults in a module for python-ismrmrd-server."""

from faulty import commit


def process(connection, config, header):
    next(connection)
    commit(config["parameters"]["fault"], config["parameters"].get("gate"))
