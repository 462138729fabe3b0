"""The run of `learn`: the loop, the search for sites, the optimizer, the cache and checkpoints."""
