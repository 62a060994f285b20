"""How many fibres each voxel of a diffusion image has, and their directions."""
