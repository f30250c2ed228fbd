"""A key's earlier versions, delete markers, locks, and the clock by which locks end."""
