"""The configuration model, one file to a section."""
