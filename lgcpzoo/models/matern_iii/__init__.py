"""The Matérn type III process."""
