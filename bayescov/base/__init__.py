"""What every layer may use: argument checks, tables, chunking and progress."""
