"""N-gram language models: reading, estimating, pruning and writing them."""
