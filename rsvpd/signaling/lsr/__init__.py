"""What every hop of an LSP does."""
