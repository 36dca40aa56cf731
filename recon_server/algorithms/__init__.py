"""The reconstruction algorithms, and the registry that names them."""
