"""The operations of S3, a family to a module. `routing` says which request means which."""
