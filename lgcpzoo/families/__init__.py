"""The zoo's models, in a folder for each family. A family imports no other, only `common`."""
