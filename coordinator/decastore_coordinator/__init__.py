"""The coordinator: catalog, membership, placement and health. It never carries object bytes."""
