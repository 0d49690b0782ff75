"""Maximum likelihood, with answers cut from correlated normals. No labels."""
