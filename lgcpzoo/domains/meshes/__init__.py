"""The triangulation."""
