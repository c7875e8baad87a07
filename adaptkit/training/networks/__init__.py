"""Training a network on aligned speech, and the augmented copies that it learns from."""
