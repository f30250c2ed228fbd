"""Arithmetic in GF(256): small matrices, and the kernels that apply them to whole chunks."""
