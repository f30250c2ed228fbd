"""Plans for encoding and decoding a stripe: which chunks to read, and what to compute from them."""
