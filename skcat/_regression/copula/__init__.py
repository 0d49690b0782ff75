"""Maximum likelihood under a Gaussian copula: answers are cut from correlated normals."""
