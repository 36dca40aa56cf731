"""MRD (ISMRMRD version 1): its XML, its stream and its HDF5 files."""
