"""What is kept on disk: the cache, its files, and the digests that name them."""
