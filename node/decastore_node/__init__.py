"""A storage node: shards in one data folder, served over HTTP. It knows nothing of coding."""
