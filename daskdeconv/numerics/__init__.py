"""Plain numpy that both the readers and the model need."""
