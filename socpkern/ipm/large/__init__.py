"""The Newton matrix of a large structured program, by BLAS in threads."""
