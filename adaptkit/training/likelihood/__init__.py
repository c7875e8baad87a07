"""Maximum-likelihood stages: flat start, EM, state tying and feature transforms."""
