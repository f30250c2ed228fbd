"""The data path: stripes on their way to and from the nodes."""
