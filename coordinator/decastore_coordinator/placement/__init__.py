"""Which node holds each chunk, for new data and for data that has to move."""
