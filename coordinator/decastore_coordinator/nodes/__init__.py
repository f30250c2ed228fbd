"""The store's nodes: which are members, how each is doing, and the calls made to them."""
