"""DOLFINx meshes, fields and forms, turned into operators."""
