"""Raw files of Philips and Bruker. Both are a table of Cartesian lines beside a file of bare samples."""
