"""Finding positions, recognising meshes, and the gaps in fields on them."""
