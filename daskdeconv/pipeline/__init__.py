"""Steps, their composition and the pipeline file."""
