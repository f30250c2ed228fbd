"""Product codes, their colorings and their decoders: pure computation, with no I/O.

Import what you need from its module. Nothing is imported here, so that describing a code or a
coloring does not load numpy.
"""
