"""What compiled code is written with: linked functions, passes over lanes, and BLAS."""
