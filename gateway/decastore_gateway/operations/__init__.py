"""The S3 operations, grouped by subject. `routing` maps each request to one of them."""
