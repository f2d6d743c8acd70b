"""Getting a message to the next router. It knows no LSP."""
