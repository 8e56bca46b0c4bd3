"""What compiled code is written with: linked functions, lanes, tiles, and BLAS."""
