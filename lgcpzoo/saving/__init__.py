"""A fit as a file, and back. docs/format.md has the schema."""
