"""A backbone as a flat list of steps: finding sites, running parts, folding, counting."""
