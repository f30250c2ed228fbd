"""Who may do what: tokens, S3 access keys, their revocation, and the grants that nodes honour."""
