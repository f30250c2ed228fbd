"""An S3 gateway on top of `decastore.backend`. It keeps no state, and streams every object."""
