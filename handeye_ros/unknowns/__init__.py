"""Everything that is estimated beside the points, a file each. `registry.declared` finds them."""
