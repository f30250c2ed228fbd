"""S3, on top of the client. It keeps no state, and streams every object."""
