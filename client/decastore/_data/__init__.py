"""The data path: reading, writing and deleting objects, and the stripes that they consist of."""
