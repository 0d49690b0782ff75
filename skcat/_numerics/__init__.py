"""General linear algebra and optimisation, which know nothing of tables."""
