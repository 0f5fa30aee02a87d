"""What builds the manual: MkDocs hooks that run its examples and add the notebooks."""
