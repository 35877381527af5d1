"""The engines. They know the building blocks, and no particular model."""
